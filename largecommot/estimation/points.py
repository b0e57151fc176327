"""The task behind an estimate: short runs of neighbouring points, each of which starts from the last."""

import hashlib
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from largecommot.base.device import Device
from largecommot.base.log import LOG
from largecommot.estimation.aims import MOST_NOISE, Aim
from largecommot.estimation.fitting import Fit, Fitter
from largecommot.estimation.frame import HEAD, Features, Frame
from largecommot.estimation.mixture import Judged, Mixture
from largecommot.estimation.split import Split, standard_error
from largecommot.geometry.pairs import row_blocks
from largecommot.structures.devices import device_for_pairs, on_best_device
from largecommot.sweeps.jobs import Job, JobTask, Report

ESTIMATED = "estimated"
# Runs are fixed in advance, so that the answer does not depend on the workers, or on where a run was resumed.
_RUN = 4


def runs_of(kind: str, targets: list[float]) -> list[Job]:
    """A run goes from its finest point, where the most components pay, to its coarsest."""
    ordered = sorted(set(targets), reverse=kind == "rate")
    runs = np.array_split(ordered, math.ceil(len(ordered) / _RUN))
    return [Job(kind, float(run[0]), " ".join(map(repr, run.tolist()))) for run in runs]


@dataclass
class EstimateTask(JobTask):
    """`judged` holds the rows that `split.test` numbers: the samples themselves, or separate ones."""

    samples: np.ndarray
    judged: np.ndarray
    split: Split
    description: str
    components: int | None
    seed: int
    device: str
    kind, plural = "estimate", "runs of points"

    def subject(self) -> dict[str, Any]:
        return {"description": self.description, "hash": self._digest}

    @cached_property
    def _digest(self) -> str:
        digest = hashlib.sha256(repr((self.samples.shape, self.judged.shape)).encode())
        for array in (self.samples, *[self.judged] * (self.judged is not self.samples), *self.split[:4]):
            for rows in row_blocks(len(array), array.size // len(array)):
                digest.update(np.ascontiguousarray(array[rows], dtype=np.float64).data)
        return digest.hexdigest()

    def options(self) -> dict[str, Any]:
        return {"components": self.components, "seed": self.seed}

    def worker_bytes(self) -> float:
        return 3 * self.samples.nbytes + 12 * len(self.samples) * min(self.samples.shape[1], HEAD) + 2e8

    def check_here(self) -> None:
        self._device()

    def _device(self) -> Device:
        return device_for_pairs(self.samples.size * min(self.samples.shape[1], HEAD), self.device)

    @cached_property
    def _prepared(self) -> tuple[Frame, Features, np.ndarray, Features]:
        """The frame, the rows to fit with the fold for validation first, their groups, and the rows that judge."""
        train, folds, test = self.split[:3]
        frame = Frame.of(self.samples, train, folds)
        order = np.argsort(folds != 0, kind="stable")
        # float32 holds a sample to 1e-7 of the widest axis, and the narrowest may need more.
        dtype = np.float32 if frame.head_variances[-1] > 1e-8 else np.float64
        data = frame.features(self.samples, train[order], dtype)
        return frame, data, self.split.units[order], frame.features(self.judged, test, np.float64)

    def compute(self, job: Job) -> tuple[Report, None]:
        rows = on_best_device(self._device(), self.device, lambda device: self._run(job, device))
        names = "distortion", "rate", "standard_error", "slope", "components"
        return Report(job, ESTIMATED, dict(zip(names, np.array(rows).T, strict=True))), None

    def _run(self, job: Job, device: Device) -> list[tuple[float, ...]]:
        frame, data, groups, test = self._prepared
        held, judges = int((self.split.folds == 0).sum()), self.split.judges
        fitter, single = Fitter(frame, data, groups, held, device, self.seed), Mixture.single(frame)
        rows, last, noise, flat = [], None, math.nan, single.judge(test, MOST_NOISE, device)
        for value in map(float, job.part.split()):
            aim = Aim(job.kind, value / frame.unit**2 if job.kind == "distortion" else value, judges, device)
            if aim.surplus(flat) <= 0 or not frame.variances[0]:
                rows.append(self._flat_row(aim, single.judge(test, 1.0, device), frame.unit))
                continue
            last, noise = self._searched(fitter, aim) if last is None else aim.refitted(fitter, last, noise)
            plain, own = fitter.scored(single, noise), aim.gaussian_noise(frame)
            # On a nearly straight curve all marginals cost alike at the true slope, and only another tells them apart.
            helps = (
                self.components
                or fitter.is_better(last, plain)
                or fitter.is_better(fitter.scored(last.mixture, own), fitter.scored(single, own))
            )
            chosen = last if helps else plain
            mixture = fitter.finished(chosen, noise)
            marginal = mixture if self.components else fitter.with_particles(chosen, mixture, noise)
            rows.append((*self._row(aim, aim.met(marginal, test, noise), frame.unit), len(marginal)))
        return rows

    def _searched(self, fitter: Fitter, aim: Aim) -> tuple[Fit, float]:
        """Double the components until twice in a row that does not help: two may gain nothing where four do."""
        noise = aim.gaussian_noise(fitter.frame)
        best = fit = fitter.scored(Mixture.single(fitter.frame), noise)
        count, most, failures = 1, self.components or fitter.most_components, 0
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
            fit, noise = aim.refitted(fitter, fit, noise)
            best, failures = fit, 0
        # A search by validation has components to spare anyway.
        return fitter.rebalanced(best, most, noise) if self.components else best, noise

    def _standard_error(self, costs: np.ndarray) -> float:
        """That of the mean cost is that of the rate at a fixed distortion."""
        return standard_error(costs, self.split.clusters)

    def _row(self, aim: Aim, judged: Judged, unit: float) -> tuple[float, ...]:
        distortion, rate, slope = judged.distortion, judged.rate, 0.5 / judged.noise
        if abs(aim.surplus(judged)) <= 1e-5:
            # The last millionth of the way is along the tangent.
            shift = aim.value - distortion if aim.kind == "distortion" else (rate - aim.value) / slope
            distortion, rate = distortion + shift, max(rate - slope * shift, 0.0)
        return distortion * unit**2, rate, self._standard_error(judged.costs), slope / unit**2

    def _flat_row(self, aim: Aim, judged: Judged, unit: float) -> tuple[float, ...]:
        """The mean alone meets the target. The source's variance may be more than that of the test, though."""
        distortion = max(judged.distortion, aim.value if aim.kind == "distortion" else 0.0)
        doubt = self._standard_error(judged.costs) - (distortion - judged.distortion) / 4
        return distortion * unit**2, 0.0, max(doubt, 0.0), 0.0, 1
