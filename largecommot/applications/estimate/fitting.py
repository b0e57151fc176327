"""Fit a mixture of Gaussians by expectation-maximisation (EM).

The components are doubled while that helps. Their number, the shrinkage of their covariances and when to stop are all
chosen on a validation set, which the steps of EM do not see. See docs/methods/estimate.md.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from largecommot.applications.estimate import starts
from largecommot.applications.estimate.mixture import Mixture, Moments, moments_of_labels
from largecommot.applications.estimate.particles import ParticleBlend
from largecommot.applications.estimate.principal_axes import Features, PrincipalAxes
from largecommot.base.device import Device

# A safeguard on EM, which usually stops by the validation set long before.
_MOST_STEPS = 60
# Steps of EM that show which start is best. Empirical: see the benchmark suite `mixtures`.
_TRIAL_STEPS = 2
# Steps of EM that take in the validation set. They start from a converged fit, so two do.
_LAST_STEPS = 2
# Components that may be moved to another cluster. Empirical: see the benchmark suite `fitting`.
_MOST_SWAPS = 4
# A gain below this share of the cost is not worth a step. It is far below the sampling error.
_STEP_GAIN = 1e-4
# A gain below this share is not worth twice the components. Empirical: see the benchmark suite `patches`.
_GROWTH_GAIN = 5e-4
# So many samples resolve gains of a hundredth of the costs' standard deviation.
_MOST_VALIDATION = 20_000
# So many samples set the slope to about 1%.
_TYPICAL = 8000
# Single points serve rates up to the logarithm of their number, here 10 bits. Empirical: see the benchmark suite
# `patches`.
_MOST_PARTICLES = 1024
# About 30 samples for each of those points.
_PARTICLE_SAMPLES = 30_000
# A safeguard: the validation set usually stops the steps sooner.
_PARTICLE_STEPS = 25
# Below this noise, squared distances from products would lose their digits.
_PARTICLE_NOISE = 1e-7


class Fit(NamedTuple):
    """`costs` are those of the validation samples."""

    mixture: Mixture
    shrinkage: float
    costs: np.ndarray

    @property
    def cost(self) -> float:
        return float(self.costs.mean())


@dataclass
class Fitter:
    """The first rows of `data` are the validation set. The rows are in random order, in these `groups`."""

    pca: PrincipalAxes
    data: Features
    groups: np.ndarray
    validation_size: int
    device: Device
    seed: int

    @property
    def validation(self) -> Features:
        return self.data.take(slice(min(self.validation_size, _MOST_VALIDATION)))

    @property
    def typical(self) -> slice:
        """Rows of all folds, by which to set the slope. One fold of a picture's regions can be far from typical."""
        return slice(None, None, math.ceil(self.data.size / _TYPICAL))

    def _fitting(self, most: int | None = None) -> Features:
        return self.data.take(slice(self.validation_size, None if most is None else self.validation_size + most))

    def scored(self, mixture: Mixture, noise: float, shrinkage: float | None = None) -> Fit:
        shrinkage = mixture.means.shape[1] / 4 if shrinkage is None else shrinkage
        return Fit(mixture, shrinkage, mixture.costs(self.validation, noise, self.device))

    def _maximised(self, moments: Moments, noise: float, shrinkage: float) -> Fit:
        return self.scored(Mixture.from_moments(self.pca, moments, noise, shrinkage), noise, shrinkage)

    def _best_shrunk(self, moments: Moments, noise: float, shrinkage: float) -> Fit:
        best = self._maximised(moments, noise, shrinkage)
        for factor in (3, 1 / 3):
            for _ in range(6):
                other = self._maximised(moments, noise, best.shrinkage * factor)
                if other.cost > best.cost - self._noticeable(best, _STEP_GAIN / 3):
                    break
                best = other
            if best.shrinkage != shrinkage:
                break
        return best

    def _noticeable(self, fit: Fit, share: float) -> float:
        return share * max(fit.cost, 0.1)

    def refined(self, fit: Fit, noise: float) -> Fit:
        """Take EM steps while they help."""
        best = fit
        slow = 0
        for step in range(_MOST_STEPS * (len(fit.mixture) > 1)):
            moments = fit.mixture.moments(self._fitting(), noise, self.device)
            fit = (self._best_shrunk if step % 8 == 0 else self._maximised)(moments, noise, fit.shrinkage)
            slow = slow + 1 if fit.cost > best.cost - self._noticeable(best, _STEP_GAIN) else 0
            best = fit if fit.cost < best.cost else best
            if slow == 2:
                break
        return best

    def grown(self, fit: Fit, count: int, noise: float) -> Fit:
        """Return a rough fit of up to `count` components, from the start that does best on a part of the samples."""
        few = self._fitting(max(4000, count * min(8 * fit.mixture.means.shape[1] + 100, 1000)))
        points = few.head[:, :-1]
        owners = fit.mixture.owners(few, noise, self.device)
        labellings = [starts.by_distance(points, count, np.random.default_rng([self.seed, count]))]
        labellings += [starts.halved(points, owners, count, noise, by_scale=choice) for choice in (False, True)]
        trials = []
        for labels in labellings:
            moments = moments_of_labels(self.pca, few, labels, noise, self.device)
            for _ in range(_TRIAL_STEPS):
                moments = Mixture.from_moments(self.pca, moments, noise, fit.shrinkage).moments(few, noise, self.device)
            trials.append(self._maximised(moments, noise, fit.shrinkage))
        return min(trials, key=lambda trial: trial.cost)

    def rebalanced(self, fit: Fit, count: int, noise: float) -> Fit:
        """EM cannot move a spare component to where two clusters share one. Drop the lightest, and split another."""
        for _ in range(_MOST_SWAPS):
            weights = fit.mixture.weights
            if len(weights) < 3 or weights.max() < 1.7 * weights.min():
                break
            other = self.grown(fit._replace(mixture=fit.mixture.without(int(weights.argmin()))), count, noise)
            other = self.refined(other, noise)
            if not self.is_better(other, fit):
                break
            fit = other
        return fit

    def is_better(self, larger: Fit, smaller: Fit) -> bool:
        gains = smaller.costs - larger.costs
        return bool(
            gains.mean() > max(gains.std() / math.sqrt(len(gains)) / 4, self._noticeable(smaller, _GROWTH_GAIN))
        )

    @property
    def most_components(self) -> int:
        """Beyond this a step is slow, or components have hardly a sample each."""
        return min(int(np.clip(2**18 // len(self.pca.head_variances) ** 2, 16, 128)), self._fitting().size // 4)

    def finished(self, fit: Fit, noise: float) -> Mixture:
        """Once everything is chosen, the validation set is fitted too."""
        mixture = fit.mixture
        for _ in range(_LAST_STEPS * (len(mixture) > 1)):
            mixture = Mixture.from_moments(
                self.pca, mixture.moments(self.data, noise, self.device), noise, fit.shrinkage
            )
        return mixture

    def with_particles(self, fit: Fit, mixture: Mixture, noise: float) -> Mixture | ParticleBlend:
        """Return the finished `mixture`, with single points beside it if they helped the fit that it came from."""
        fitting = self._fitting(_PARTICLE_SAMPLES)
        count = min(_MOST_PARTICLES, fitting.size // 8)
        # Where two components were no better than one, many points will not be.
        if len(mixture) == 1 or count < 2 or noise < _PARTICLE_NOISE:
            return mixture
        # n points can serve only the samples whose rate is below log n.
        evaluation = fit.mixture.evaluate(self.validation, noise, self.device)
        if np.median(evaluation.costs - evaluation.distortions / (2 * noise)) > math.log(count):
            return mixture
        own = fit.mixture.costs(fitting, noise, self.device)
        blend = ParticleBlend.around(fit.mixture, fitting.take(slice(count)))
        costs = np.array(np.inf)
        for _ in range(_PARTICLE_STEPS):
            moved = blend.stepped(fitting, own, noise, self.device)
            found = moved.costs(self.validation, fit.costs, noise, self.device)
            # Each gain is less than the last, so it soon shows whether they can add up to enough.
            gain = costs.mean() - found.mean()
            behind = found.mean() - fit.cost
            if gain < self._noticeable(fit, _STEP_GAIN) or behind > 4 * gain:
                break
            blend = moved
            costs = found
        if not costs.mean() < fit.cost:
            return mixture
        everything = self.data.take(slice(self.validation_size + _PARTICLE_SAMPLES))
        blend = replace(blend, mixture=mixture)
        own = mixture.costs(everything, noise, self.device)
        for _ in range(_LAST_STEPS):
            blend = blend.stepped(everything, own, noise, self.device)
        return blend
