"""The task behind an estimate: short runs of neighbouring points, each of which starts from the last."""

import hashlib
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from largecommot.base.device import Device
from largecommot.base.log import LOG
from largecommot.estimation.fitting import Fit, Fitter
from largecommot.estimation.frame import HEAD, Features, Frame
from largecommot.estimation.mixture import Judged, Mixture
from largecommot.estimation.particles import Blend
from largecommot.estimation.split import Split
from largecommot.geometry.pairs import row_blocks
from largecommot.problems.effects import water_level
from largecommot.structures.devices import device_for_pairs, on_best_device
from largecommot.sweeps.jobs import Job, JobTask, Report

ESTIMATED = "estimated"
# Runs are fixed in advance, so that the answer does not depend on the workers, or on where a run was resumed.
_RUN = 4
# Noise, in units of the largest variance.
_LEAST_NOISE, _MOST_NOISE = 1e-26, 1e8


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
    def _prepared(self) -> tuple[Frame, Features, Features]:
        train, folds, test = self.split[:3]
        frame = Frame.of(self.samples, train, folds)
        ordered = train[np.argsort(folds != 0, kind="stable")]
        # float32 holds a sample to 1e-7 of the widest axis, and the narrowest may need more.
        dtype = np.float32 if frame.head_variances[-1] > 1e-8 else np.float64
        return frame, frame.features(self.samples, ordered, dtype), frame.features(self.judged, test, np.float64)

    def compute(self, job: Job) -> tuple[Report, None]:
        rows = on_best_device(self._device(), self.device, lambda device: self._run(job, device))
        names = "distortion", "rate", "standard_error", "slope", "components"
        return Report(job, ESTIMATED, dict(zip(names, np.array(rows).T, strict=True))), None

    def _run(self, job: Job, device: Device) -> list[tuple[float, ...]]:
        frame, data, test = self._prepared
        fitter, single = (
            Fitter(frame, data, int((self.split.folds == 0).sum()), device, self.seed),
            Mixture.single(frame),
        )
        rows, last, flat = [], None, single.judge(test, _MOST_NOISE, device)
        for value in map(float, job.part.split()):
            aim = _Aim(job.kind, value / frame.unit**2 if job.kind == "distortion" else value, device)
            if aim.surplus(flat) <= 0 or not frame.variances[0]:
                rows.append(self._flat_row(aim, single.judge(test, 1.0, device), frame.unit))
                continue
            noise = float(np.clip(water_level(frame.variances, job.kind, aim.value), _LEAST_NOISE, 1))
            if last is None:
                last, noise = self._searched(fitter, aim, noise)
            else:
                noise = aim.met(last.mixture, fitter.typical, noise, 0.02).noise
                last = fitter.refined(fitter.scored(last.mixture, noise, last.shrinkage), noise)
            plain = fitter.scored(single, noise)
            chosen = last if self.components or fitter.is_better(last, plain) else plain
            mixture = fitter.finished(chosen, noise)
            marginal = mixture if self.components else fitter.with_particles(chosen, mixture, noise)
            rows.append((*self._row(aim, aim.met(marginal, test, noise, 1e-6), frame.unit), len(marginal)))
        return rows

    def _searched(self, fitter: Fitter, aim: "_Aim", noise: float) -> tuple[Fit, float]:
        """Double the components until twice in a row that does not help: two may gain nothing where four do."""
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
            best, failures, moved = fit, 0, aim.met(fit.mixture, fitter.typical, noise, 0.02).noise
            if abs(math.log(moved / noise)) > 0.1:
                noise = moved
                best = fit = fitter.refined(fitter.scored(fit.mixture, noise, fit.shrinkage), noise)
        # A search by validation has components to spare anyway.
        return fitter.rebalanced(best, most, noise) if self.components else best, noise

    def _standard_error(self, costs: np.ndarray) -> float:
        """That of the mean cost is that of the rate at a fixed distortion. Only whole groups are independent."""
        sums = np.bincount(self.split.clusters, costs - costs.mean())
        return math.sqrt(float(sums @ sums) * len(sums) / max(len(sums) - 1, 1)) / len(costs)

    def _row(self, aim: "_Aim", judged: Judged, unit: float) -> tuple[float, ...]:
        distortion, rate, slope = judged.distortion, judged.rate, 0.5 / judged.noise
        if abs(aim.surplus(judged)) <= 1e-5:
            # The last millionth of the way is along the tangent.
            shift = aim.value - distortion if aim.kind == "distortion" else (rate - aim.value) / slope
            distortion, rate = distortion + shift, max(rate - slope * shift, 0.0)
        return distortion * unit**2, rate, self._standard_error(judged.costs), slope / unit**2

    def _flat_row(self, aim: "_Aim", judged: Judged, unit: float) -> tuple[float, ...]:
        """The mean alone meets the target. The source's variance may be more than that of the test, though."""
        distortion = max(judged.distortion, aim.value if aim.kind == "distortion" else 0.0)
        doubt = self._standard_error(judged.costs) - (distortion - judged.distortion) / 4
        return distortion * unit**2, 0.0, max(doubt, 0.0), 0.0, 1


@dataclass(frozen=True)
class _Aim:
    kind: str
    value: float
    device: Device

    def surplus(self, judged: Judged) -> float:
        """It rises with the noise, about as its logarithm does."""
        if self.kind == "distortion":
            return math.log(max(judged.distortion, 1e-300) / self.value)
        return (
            (self.value - judged.rate) * min(2 * judged.noise / max(judged.distortion, 1e-300), 1e3)
            if self.value
            else 0.0
        )

    def met(self, mixture: Mixture | Blend, data: Features, noise: float, precision: float) -> Judged:
        """Return the channel at the noise that meets the target. At any noise its point is achieved."""
        ends: dict[bool, float] = {}
        place, before = math.log(noise), None
        for step in range(60):
            judged = mixture.judge(data, math.exp(place), self.device)
            surplus = self.surplus(judged)
            ends[surplus > 0] = place
            gradient = (surplus - before[1]) / (place - before[0]) if before else 1.0
            wanted = place - float(np.clip(surplus / max(gradient, 1e-6), -3, 3))
            if len(ends) == 2 and (step % 4 == 3 or not min(ends.values()) < wanted < max(ends.values())):
                wanted = sum(ends.values()) / 2
            wanted = float(np.clip(wanted, math.log(_LEAST_NOISE), math.log(_MOST_NOISE)))
            if abs(surplus) <= precision or wanted == place:
                break
            before, place = (place, surplus), wanted
        return judged
