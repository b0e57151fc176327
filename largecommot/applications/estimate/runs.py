"""The work behind an estimate: short runs of neighbouring points, each of which starts from the last."""

import hashlib
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from largecommot.applications.estimate.fitting import Fit, Fitter
from largecommot.applications.estimate.mixture import Evaluation, Mixture
from largecommot.applications.estimate.principal_axes import HEAD, Features, PrincipalAxes
from largecommot.applications.estimate.split import Split, standard_error
from largecommot.applications.estimate.targets import MOST_NOISE, EstimateTarget
from largecommot.base.device import Device
from largecommot.base.log import LOG
from largecommot.cluster.jobs import Job, Report
from largecommot.core.distortions.pairs import row_blocks
from largecommot.core.strategies.devices import device_for_pairs, on_best_device

ESTIMATED = "estimated"
# Runs are fixed in advance, so that the answer does not depend on the workers, or on where a run was resumed.
_RUN = 4
# It changes a job's key, so that a checkpoint's rows from before the split was revised are not used.
_REVISED = " revised"


def runs_of(kind: str, targets: list[float], *, revised: bool) -> list[Job]:
    """A run goes from its finest point, where the most components pay, to its coarsest."""
    ordered = sorted(set(targets), reverse=kind == "rate")
    runs = np.array_split(ordered, math.ceil(len(ordered) / _RUN))
    mark = _REVISED if revised else ""
    return [Job(kind, float(run[0]), " ".join(map(repr, run.tolist())) + mark) for run in runs]


def targets_of(job: Job) -> list[float]:
    return [float(word) for word in job.part.removesuffix(_REVISED).split()]


@dataclass
class RunFitter:
    """`test_samples` holds the rows that `split.test` numbers: the samples themselves, or separate ones."""

    samples: np.ndarray
    test_samples: np.ndarray
    split: Split
    description: str
    components: int | None
    seed: int
    device: str

    def subject(self) -> dict[str, Any]:
        return {"description": self.description, "hash": self._digest}

    @cached_property
    def _digest(self) -> str:
        digest = hashlib.sha256(repr((self.samples.shape, self.test_samples.shape)).encode())
        for array in (
            self.samples,
            *([self.test_samples] if self.test_samples is not self.samples else []),
            *(self.split.identity or self.split[:4]),
        ):
            for rows in row_blocks(len(array), array.size // len(array)):
                digest.update(np.ascontiguousarray(array[rows], dtype=np.float64).data)
        return digest.hexdigest()

    def _device(self) -> Device:
        return device_for_pairs(self.samples.size * min(self.samples.shape[1], HEAD), self.device)

    @cached_property
    def _prepared(self) -> tuple[PrincipalAxes, Features, np.ndarray, Features]:
        """The principal axes, the rows to fit with the validation set first, their groups, and the test set."""
        train, folds, test = self.split[:3]
        pca = PrincipalAxes.of(self.samples, train, folds)
        order = np.argsort(folds != 0, kind="stable")
        # float32 holds a sample to 1e-7 of the widest axis, and the narrowest may need more.
        dtype = np.float32 if pca.head_variances[-1] > 1e-8 else np.float64
        data = pca.features(self.samples, train[order], dtype)
        return pca, data, self.split.units[order], pca.features(self.test_samples, test, np.float64)

    def compute(self, job: Job) -> tuple[Report, None]:
        rows = on_best_device(self._device(), self.device, lambda device: self._run(job, device))
        names = "distortion", "rate", "standard_error", "slope", "components"
        return Report(job, ESTIMATED, dict(zip(names, np.array(rows).T, strict=True))), None

    def _run(self, job: Job, device: Device) -> list[tuple[float, ...]]:
        pca, data, groups, test = self._prepared
        validation_size = int((self.split.folds == 0).sum())
        test_size = self.split.test_size
        fitter = Fitter(pca, data, groups, validation_size=validation_size, device=device, seed=self.seed)
        single = Mixture.single(pca)
        rows = []
        last = None
        noise = math.nan
        flat = single.evaluate(test, MOST_NOISE, device)
        for value in targets_of(job):
            target = EstimateTarget(
                job.kind, value / pca.unit**2 if job.kind == "distortion" else value, test_size, device
            )
            if target.surplus(flat) <= 0 or not pca.variances[0]:
                rows.append(self._flat_row(target, single.evaluate(test, 1.0, device), pca.unit))
                continue
            last, noise = self._searched(fitter, target) if last is None else target.refitted(fitter, last, noise)
            plain = fitter.scored(single, noise)
            own = target.gaussian_noise(pca)
            # On a nearly straight curve all marginals cost alike at the true slope, and only another tells them apart.
            helps = (
                self.components
                or fitter.is_better(last, plain)
                or fitter.is_better(fitter.scored(last.mixture, own), fitter.scored(single, own))
            )
            chosen = last if helps else plain
            mixture = fitter.finished(chosen, noise)
            marginal = mixture if self.components else fitter.with_particles(chosen, mixture, noise)
            rows.append((*self._row(target, target.met(marginal, test, noise), pca.unit), len(marginal)))
        return rows

    def _searched(self, fitter: Fitter, target: EstimateTarget) -> tuple[Fit, float]:
        """Double the components until twice in a row that does not help: two may gain nothing where four do."""
        noise = target.gaussian_noise(fitter.pca)
        best = fit = fitter.scored(Mixture.single(fitter.pca), noise)
        count = 1
        most = self.components or fitter.most_components
        failures = 0
        while count < most and (self.components or failures < 2 - (count > 16)):
            count = min(2 * count, most)
            fit = fitter.grown(fit, count, noise)
            if self.components and count < most:
                continue
            fit = fitter.refined(fit, noise)
            LOG.info("%d components: cost %.6g nats, shrinkage %.3g", len(fit.mixture), fit.cost, fit.shrinkage)
            if not (self.components or fitter.is_better(fit, best)):
                failures += 1
                continue
            fit, noise = target.refitted(fitter, fit, noise)
            best = fit
            failures = 0
        # A search by validation has components to spare anyway.
        return fitter.rebalanced(best, most, noise) if self.components else best, noise

    def _standard_error(self, costs: np.ndarray) -> float:
        """That of the mean cost is that of the rate at a fixed distortion."""
        return standard_error(costs, self.split.clusters)

    def _row(self, target: EstimateTarget, evaluation: Evaluation, unit: float) -> tuple[float, ...]:
        distortion = evaluation.distortion
        rate = evaluation.rate
        slope = 0.5 / evaluation.noise
        if abs(target.surplus(evaluation)) <= 1e-5:
            # The last millionth of the way is along the tangent.
            shift = target.value - distortion if target.kind == "distortion" else (rate - target.value) / slope
            distortion = distortion + shift
            rate = max(rate - slope * shift, 0.0)
        return distortion * unit**2, rate, self._standard_error(evaluation.costs), slope / unit**2

    def _flat_row(self, target: EstimateTarget, evaluation: Evaluation, unit: float) -> tuple[float, ...]:
        """The mean alone meets the target. The source's variance may be more than that of the test, though."""
        distortion = max(evaluation.distortion, target.value if target.kind == "distortion" else 0.0)
        doubt = self._standard_error(evaluation.costs) - (distortion - evaluation.distortion) / 4
        return distortion * unit**2, 0.0, max(doubt, 0.0), 0.0, 1
