"""A target distortion or rate, and the search for the noise that meets it.

At slope L the channel behaves like Gaussian noise of variance 1 / (2 L), so that variance is what is searched for.
"""

import math
from dataclasses import dataclass

import numpy as np

from largecommot.applications.estimate.fitting import Fit, Fitter
from largecommot.applications.estimate.mixture import Evaluation, Mixture
from largecommot.applications.estimate.particles import ParticleBlend
from largecommot.applications.estimate.principal_axes import Features, PrincipalAxes
from largecommot.applications.estimate.split import standard_error
from largecommot.base.device import Device
from largecommot.base.search import Bracket
from largecommot.core.sources.gaussian import water_level

# Noise is in units of the largest variance. Below this, an error is lost in the samples' rounding.
_LEAST_NOISE = 1e-26
# With this much noise the rate is 0 to eight digits.
MOST_NOISE = 1e8
# A surplus is about an error in log D. This one is far below any sampling error.
_MET = 1e-6
# A fit that was made for a distortion 3% away is as good. Empirical: see the benchmark suite `mixtures`.
_NEAR_ENOUGH = 0.03
# With a handful of test samples, the margin would otherwise take the fit anywhere.
_MOST_MARGIN = 0.3
# The margin, with which 93% of test sets need no less noise than the fit was made for.
_STANDARD_ERRORS = 1.5
# A safeguard: each trial is a fit.
_MOST_TRIALS = 10


@dataclass(frozen=True)
class EstimateTarget:
    """`test_size` counts the independent samples or groups that will give the final figure."""

    kind: str
    value: float
    test_size: int
    device: Device

    def gaussian_noise(self, pca: PrincipalAxes) -> float:
        return float(np.clip(water_level(pca.variances, self.kind, self.value), _LEAST_NOISE, 1))

    def surplus(self, evaluation: Evaluation) -> float:
        """It rises with the noise, about as its logarithm does."""
        if self.kind == "distortion":
            return math.log(max(evaluation.distortion, 1e-300) / self.value)
        return (
            (self.value - evaluation.rate) * min(2 * evaluation.noise / max(evaluation.distortion, 1e-300), 1e3)
            if self.value
            else 0.0
        )

    def _margin(self, evaluation: Evaluation, groups: np.ndarray) -> float:
        """Return how far chance may put the surplus on the test set from that on these."""
        values = (
            evaluation.distortions
            if self.kind == "distortion"
            else 2 * evaluation.noise * evaluation.costs - evaluation.distortions
        )
        error = standard_error(values, groups) * math.sqrt(1 + len(np.unique(groups)) / self.test_size)
        return min(_STANDARD_ERRORS * error / max(evaluation.distortion, 1e-300), _MOST_MARGIN)

    def refitted(self, fitter: Fitter, fit: Fit, noise: float) -> tuple[Fit, float]:
        """Return a fit that meets the target at the noise that it was made for, and that noise. `fit` was for `noise`.

        Too much noise merges components for good, and the marginal is then poor with less. The reverse costs little.
        So the target gets a margin, and each trial starts from the last that was too fine, if there is one.
        """
        typical = fitter.data.take(fitter.typical)
        groups = fitter.groups[fitter.typical]
        bracket: Bracket[Fit] = Bracket()
        for attempt in range(_MOST_TRIALS):
            if attempt:
                start = bracket.below.outcome if bracket.below else fit
                fit = fitter.refined(fitter.scored(start.mixture, noise, start.shrinkage), noise)
            evaluation = fit.mixture.evaluate(typical, noise, self.device)
            surplus = self.surplus(evaluation) + self._margin(evaluation, groups)
            if abs(surplus) <= _NEAR_ENOUGH:
                return fit, noise
            bracket.record(noise, surplus, fit)
            tried = noise
            if bracket.closed:
                # The surplus is flat where the rate is 0, so a chord alone would creep along that side.
                noise = bracket.false_position(0.1, 0.5)
            else:
                step = np.clip(surplus * 1.3**attempt, -60, 60)
                noise = float(np.clip(noise * math.exp(-step), _LEAST_NOISE, MOST_NOISE))
            if noise == tried or bracket.high < (1 + _NEAR_ENOUGH) * bracket.low:
                break
        return (bracket.below.outcome, bracket.low) if bracket.below else (fit, tried)

    def met(self, mixture: Mixture | ParticleBlend, data: Features, noise: float) -> Evaluation:
        """Return the channel at the noise that meets the target, by secants. At any noise its point is achieved."""
        bracket: Bracket[None] = Bracket()
        before = None
        for step in range(60):
            evaluation = mixture.evaluate(data, noise, self.device)
            surplus = self.surplus(evaluation)
            bracket.record(noise, surplus)
            gradient = (surplus - before[1]) / math.log(noise / before[0]) if before else 1.0
            wanted = noise * math.exp(-np.clip(surplus / max(gradient, 1e-6), -3, 3))
            if bracket.closed:
                wanted = bracket.middle if step % 4 == 3 else bracket.safeguarded(wanted)
            wanted = float(np.clip(wanted, _LEAST_NOISE, MOST_NOISE))
            if abs(surplus) <= _MET or math.isclose(wanted, noise, rel_tol=1e-15):
                break
            before = noise, surplus
            noise = wanted
        return evaluation
