"""Estimate an achievable rate from samples of many dimensions."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from largecommot.applications.estimate.principal_axes import HEAD, scatter
from largecommot.applications.estimate.result import Estimate
from largecommot.applications.estimate.runs import RunFitter, runs_of, targets_of
from largecommot.applications.estimate.split import Split, split_rows
from largecommot.base.checks import (
    as_array,
    finite_array,
    positive_number,
    real_number,
    require_at_most_one,
    require_points,
    whole_number,
)
from largecommot.base.device import CPU, parse_device
from largecommot.base.errors import InputError, LargecommotError, TooLargeError
from largecommot.base.labels import labelled, matched
from largecommot.base.resources import require_memory
from largecommot.base.storage import PathLike
from largecommot.cluster.jobs import Report
from largecommot.cluster.plan import Plan
from largecommot.cluster.sweep import run_sweep
from largecommot.core.solvers.task import SolvingTask
from largecommot.core.sources.gaussian import gaussian_rate, water_level

# Three runs of four points.
_DEFAULT_POINTS = 12
# A stated limit: each point is a fit of its own.
_MOST_POINTS = 1000
# A stated limit: each component keeps a covariance.
_MOST_COMPONENTS = 1024
# A stated limit: the principal axes need 40 bytes for each coordinate of each sample.
_MOST_DIMENSIONS = 1 << 20
# By default the curve goes up to 3 bits on each axis.
_TOP_RATE = 3 * math.log(2)
# The usual rule of thumb: below it, a standard error is itself off by over 13%.
_FEW_GROUPS = 30
# Peak use, measured on 100,000 to a million samples of 1 to 64 coordinates, with a margin.
_BYTES_PER_SAMPLE = 130
# What each coordinate, up to HEAD of them, added to that.
_BYTES_PER_ENTRY = 10


def estimate(
    samples: ArrayLike,
    *,
    distortions: ArrayLike | None = None,
    rates: ArrayLike | None = None,
    points: int | None = None,
    test: ArrayLike | None = None,
    components: int | None = None,
    seed: int = 0,
    client: Any = None,
    device: str = "auto",
    groups: ArrayLike | None = None,
    test_groups: ArrayLike | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | str = False,
    name: str = "",
    strict: bool = True,
    pixels: float | None = None,
    peak: float | None = None,
    per_second: float | None = None,
) -> Estimate:
    """Estimate rates that are achievable for the source behind samples of many dimensions, under squared error.

    A mixture of Gaussians is fitted as the reproduction marginal, and its channel is evaluated on a test set that the
    fit never saw. The result estimates an upper bound on R(D), with a standard error. It is no proof.

    Parameters
    ----------
    samples : array_like, shape (n, k)
        The error is summed over the k coordinates.
    distortions, rates : array_like, optional
        The targets. Rates are in nats. Give at most one of these and `points`.
    points : int, optional
        How many distortions to spread over the range. The default is 12.
    test : array_like, shape (m, k), optional
        The test set. By default a fifth of the samples is set aside.
    components : int, optional
        The size of the mixture. By default a validation set chooses it.
    seed : int
        The same seed gives the same answer, wherever the points run.
    client, checkpoint, progress
        As in `sweep`. A point that fails keeps its row, with NaN and its reason.
    device : str
        As in `solve`.
    groups, test_groups : array_like, optional
        A label for each sample. Samples that share one need not be independent: they stay on one side of the split, and
        count as one in the standard error. `cut_blocks` gives the regions of a picture.
    name : str
        What titles and files call the samples.
    strict : bool
        Raise if every point fails.
    pixels : float, optional
        How many pixels a sample is. It is saved, so that `compare_files` can convert bits per pixel.
    peak, per_second : float, optional
        A picture's peak value, or how many samples a second of sound has. The plot then has PSNR, or kbit/s.

    Returns
    -------
    Estimate

    Examples
    --------
    >>> import numpy as np
    >>> import largecommot as lc
    >>> samples = np.random.default_rng(0).normal(size=(20_000, 4))
    >>> lc.estimate(samples, distortions=[1], components=1).rate_bits.round(1)
    array([4.])
    """
    parse_device(device)
    media = {"pixels": pixels, "peak": peak, "per_second": per_second}
    about = {name: positive_number(name, value) for name, value in media.items() if value is not None}
    if not real_number("seed", seed, least=0).is_integer():
        raise InputError(f"seed must be a whole number, not {seed:g}.")
    with CPU.active():
        samples, test, split = _split(samples, groups, test, test_groups, int(seed))
        variances = np.linalg.eigvalsh(scatter(samples, np.arange(len(samples)))[1])[::-1].clip(min=0)
    if components is not None:
        components = whole_number("components", components)
        if components > (most := min(_MOST_COMPONENTS, len(split.train) // 2)):
            raise InputError(f"components is {components}, and these samples allow {most}. Ask for fewer.")
    fitter = RunFitter(
        samples=samples,
        test_samples=samples if test is None else test,
        split=split,
        description=", ".join(filter(None, [name, f"{len(samples):,} samples of {samples.shape[1]} coordinates"])),
        components=components,
        seed=int(seed),
        device=device,
    )
    task = SolvingTask(
        kind="estimate",
        plural="runs of points",
        compute=fitter.compute,
        row=Report,
        subject=fitter.subject,
        options={"components": components, "seed": int(seed)},
        device=device,
        worker_bytes=3 * samples.nbytes + _working_bytes(samples) + 2e8,
    )
    plan = Plan(runs_of(*_targets(variances, distortions, rates, points), revised=split.is_revised))

    def finish(_: object) -> Estimate:
        assembled = _assembled(plan.rows(), fitter, variances, task.options)
        assembled.problem.update(about)
        return assembled

    result = run_sweep(task, plan, finish, client=client, checkpoint=checkpoint, progress=progress)
    if strict and all(result.reason):
        kind = TooLargeError if " memory" in result.reason[0] else LargecommotError
        raise kind(f"No point could be estimated: {result.reason[0]}")
    return result


def _working_bytes(samples: np.ndarray) -> float:
    return len(samples) * (_BYTES_PER_SAMPLE + _BYTES_PER_ENTRY * min(samples.shape[1], HEAD))


def _split(samples: Any, groups: Any, test: Any, test_groups: Any, seed: int) -> tuple[np.ndarray, Any, Split]:
    """Check the arrays, put them in one order, and choose the test set."""
    if test is None and test_groups is not None:
        raise InputError("test_groups labels the rows of test. Give test too, or leave it out.")
    fitted = labelled("samples", samples)
    tested = matched(
        name="test", given=labelled("test", test), axis=1, other_name="samples", other=fitted, other_axis=1
    )
    groups = matched(
        name="groups", given=labelled("groups", groups), axis=0, other_name="samples", other=fitted, other_axis=0
    ).values
    test_groups = matched(
        name="test_groups",
        given=labelled("test_groups", test_groups),
        axis=0,
        other_name="test",
        other=tested,
        other_axis=0,
    ).values
    samples = _table("samples", fitted.values)
    test = None if test is None else _table("test", tested.values)
    if test is not None and test.shape[1] != samples.shape[1]:
        raise InputError(f"test has {test.shape[1]} columns, and the samples have {samples.shape[1]}. Give the same.")
    needed = _working_bytes(samples) + (0 if test is None else _working_bytes(test))
    require_memory(needed, f"An estimate from {len(samples):,} samples", "Use fewer samples, or more memory.")
    return samples, test, split_rows(samples, groups, test, test_groups, seed)


def _targets(variances: np.ndarray, distortions: Any, rates: Any, points: Any) -> tuple[str, list[float]]:
    require_at_most_one(distortions=distortions, rates=rates, points=points)
    if distortions is None and rates is None:
        count = _DEFAULT_POINTS if points is None else whole_number("points", points)
        _require_few(count)
        return "distortion", _spread(variances, count)
    kind = "distortion" if rates is None else "rate"
    values = finite_array(f"{kind}s", distortions if rates is None else rates).ravel()
    _require_few(len(values))
    if values.min() < 0 or (kind == "distortion" and values.min() == 0):
        least = "0 or more" if kind == "rate" else "above 0, where a continuous source needs infinite rate"
        raise InputError(f"{kind}s holds {values.min():g}. Give numbers {least}.")
    return kind, values.tolist()


def _assembled(reports: list[Report], fitter: RunFitter, variances: np.ndarray, options: dict[str, Any]) -> Estimate:
    rows = []
    for report in reports:
        for place, value in enumerate(targets_of(report.request)):
            row: dict[str, Any] = {name: values[place] for name, values in report.figures.items()}
            if report.request.kind == "distortion":
                row.setdefault("distortion", value)
            if "distortion" in row:
                row["gaussian_rate"] = gaussian_rate(variances, row["distortion"])
            rows.append(row | {"reason": report.reason})
    split = fitter.split
    count, dimensions = fitter.samples.shape
    notes = list(split.notes)
    if (size := round(split.effective_test_size)) < _FEW_GROUPS and variances.any():
        notes.append(
            f"The test has in effect only {size} independent samples or groups, so the standard error is itself unsure."
        )
    if count < 10 * dimensions and variances.any():
        notes.append("With under 10 samples a coordinate, the estimate reads high and the Gaussian curve low.")
    problem = {
        "description": fitter.description,
        "metric": "squared",
        "dimensions": dimensions,
        "variance": float(variances.sum()),
        "fitted": len(split.train),
        "judged": len(split.test),
    }
    return Estimate.from_rows(rows, problem, options, notes)


def _table(name: str, values: Any) -> np.ndarray:
    array = as_array(name, values)
    require_points(name, array)
    array = array.reshape(len(array), -1)
    if array.shape[1] > _MOST_DIMENSIONS:
        raise InputError(f"{name} has {array.shape[1]:,} columns, and the limit is {_MOST_DIMENSIONS:,}. Use blocks.")
    return array


def _spread(variances: np.ndarray, count: int) -> list[float]:
    """Return distortions from near the variance down to where the Gaussian needs 3 bits on each axis that varies."""
    if not variances.any():
        return [1.0]
    used = variances[variances > 1e-12 * variances[0]]
    least = np.minimum(used, water_level(used, "rate", _TOP_RATE * len(used))).sum()
    # Rounded, so that a resumed run asks for the same points.
    return [float(f"{value:.6g}") for value in np.geomspace(max(least, 1e-5 * used.sum()), 0.7 * used.sum(), count)]


def _require_few(count: int) -> None:
    if count > _MOST_POINTS:
        raise InputError(f"An estimate has at most {_MOST_POINTS:,} points, not {count:,}. Ask for fewer.")
