"""Fit a mixture by EM. Its size, its shrinkage and when to stop are chosen on a fold that the steps do not see."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from largecommot.base.device import Device
from largecommot.estimation import starts
from largecommot.estimation.frame import Features, Frame
from largecommot.estimation.mixture import Mixture, Moments, moments_of_labels

_MOST_STEPS, _TRIAL_STEPS, _LAST_STEPS = 60, 2, 2
# Gains below these shares of the cost are not worth a step, or twice the components.
_STEP_GAIN, _GROWTH_GAIN = 1e-4, 5e-4
_MOST_VALIDATION = 20_000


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
    """The first `held` rows of `data` are the fold for validation. The rows are in random order."""

    frame: Frame
    data: Features
    held: int
    device: Device
    seed: int

    @property
    def validation(self) -> Features:
        return self.data.take(slice(min(self.held, _MOST_VALIDATION)))

    def _fitting(self, most: int | None = None) -> Features:
        return self.data.take(slice(self.held, None if most is None else self.held + most))

    def scored(self, mixture: Mixture, noise: float, shrinkage: float | None = None) -> Fit:
        shrinkage = mixture.means.shape[1] / 4 if shrinkage is None else shrinkage
        return Fit(mixture, shrinkage, mixture.costs(self.validation, noise, self.device))

    def _maximised(self, moments: Moments, noise: float, shrinkage: float) -> Fit:
        return self.scored(Mixture.from_moments(self.frame, moments, noise, shrinkage), noise, shrinkage)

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
        best, slow = fit, 0
        for step in range(_MOST_STEPS * (len(fit.mixture) > 1)):
            moments = fit.mixture.moments(self._fitting(), noise, self.device)
            fit = (self._best_shrunk if step % 8 == 0 else self._maximised)(moments, noise, fit.shrinkage)
            slow = slow + 1 if fit.cost > best.cost - self._noticeable(best, _STEP_GAIN) else 0
            best = fit if fit.cost < best.cost else best
            if slow == 2:
                break
        return best

    def grown(self, fit: Fit, count: int, noise: float) -> Fit:
        """Return a fit of up to `count` components, from the start that does best on a part of the samples."""
        few = self._fitting(max(4000, count * min(8 * fit.mixture.means.shape[1] + 100, 1000)))
        points, owners = few.head[:, :-1], fit.mixture.owners(few, noise, self.device)
        labellings = [starts.by_distance(points, count, np.random.default_rng([self.seed, count]))]
        labellings += [starts.halved(points, owners, count, noise, by_scale=choice) for choice in (False, True)]
        trials = []
        for labels in labellings:
            moments = moments_of_labels(self.frame, few, labels, noise, self.device)
            for _ in range(_TRIAL_STEPS):
                moments = Mixture.from_moments(self.frame, moments, noise, fit.shrinkage).moments(
                    few, noise, self.device
                )
            trials.append(self._maximised(moments, noise, fit.shrinkage))
        return self.refined(min(trials, key=lambda trial: trial.cost), noise)

    def is_better(self, larger: Fit, smaller: Fit) -> bool:
        gains = smaller.costs - larger.costs
        return bool(gains.mean() > max(gains.std() / math.sqrt(len(gains)) / 4, self._noticeable(smaller, _GROWTH_GAIN)))

    @property
    def most_components(self) -> int:
        """Beyond this a step is slow, or components have hardly a sample each."""
        return min(int(np.clip(2**18 // len(self.frame.head_variances) ** 2, 16, 128)), self._fitting().size // 4)

    def finished(self, fit: Fit, noise: float) -> Mixture:
        """Once everything is chosen, the fold for validation is fitted too."""
        mixture = fit.mixture
        for _ in range(_LAST_STEPS * (len(mixture) > 1)):
            mixture = Mixture.from_moments(
                self.frame, mixture.moments(self.data, noise, self.device), noise, fit.shrinkage
            )
        return mixture
