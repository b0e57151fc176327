"""One transform of a whole piece, for fields that are alike everywhere.

Frequencies are put in an order along which the spectrum should change slowly: by their radius, or by the product of the
spectra along each axis. A binary tree cuts that order into classes, each of which is coded as a Gaussian. The order,
the tree and the classes' variances are all paid for. See docs/methods/memory.md.
"""

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from largecommot.applications.fields.codes import Outcome, gaussian_cost, gaussian_error
from largecommot.applications.fields.whole import spectra_of
from largecommot.cluster.tallies import Tally, histogram
from largecommot.core.distortions.pairs import row_blocks

# A class's variance is one of a ladder with so many rungs in an octave, which loses 2e-4 nats a coefficient.
_RUNGS = 8
# The ladder's ends, in octaves from the field's variance.
_OCTAVES = (-80, 48)
_VARIANCE_NATS = math.log(_RUNGS * (_OCTAVES[1] - _OCTAVES[0]) + 1)
# A leaf takes two bits of the tree, and one to say whether it is sent.
_LEAF_NATS = 3 * math.log(2)
# The finest classes along an order.
_PLACES = 1 << 13
# So many coefficients choose the axes' weights in the radius.
_SAMPLE = 1 << 14
# A weight is one of 257, a sixteenth apart in its logarithm.
_WEIGHT_STEP = 1 / 16
_WEIGHT_RANGE = 8.0
# A knot of an axis's spectrum is sent as a difference, in steps of this many nats.
_KNOT_STEP = 1 / 8
# A megabyte of float32, so that a block stays in the processor's cache.
_BLOCK_ENTRIES = 1 << 18


class _Order(NamedTuple):
    """A frequency's place is the sum of one term for each axis, or if `radial` its logarithm. `nats` is its cost.

    An oblique radius adds a product for each two axes, times their entry of `couplings`.
    """

    terms: list[np.ndarray]
    radial: bool
    nats: float
    frequencies: Sequence[np.ndarray] = ()
    couplings: np.ndarray | None = None


def spectrum_tallies(piece: np.ndarray, transforms: Collection[str]) -> Tally:
    """Take (channels, stack, *axes). For each transform and order, return the classes by the rung of their variance.

    The columns are the coefficients, their energy, the classes, and the nats that they cost whether sent or not.
    """
    rows: dict[str, list[np.ndarray]] = {}
    for channel in piece:
        for transform, energy, frequencies in spectra_of(channel, transforms):
            for name in list(_ORDERS)[: energy.ndim]:
                leaves, _ = _leaves(_ORDERS[name](energy, frequencies), energy, len(channel))
                rows.setdefault(f"{transform}, {name}", []).append(leaves)
    return {name: histogram(*np.concatenate(own).T) for name, own in rows.items()}


def classes_of(stack: np.ndarray, code: str) -> tuple[np.ndarray, np.ndarray]:
    """Take one channel (stack, *axes). Return rows as `spectrum_tallies` has them, and the row of each frequency."""
    transform, name = code.split(", ")
    ((_, energy, frequencies),) = spectra_of(stack, [transform])
    order = _ORDERS[name](energy, frequencies)
    leaves, owners = _leaves(order, energy, len(stack))
    classes = histogram(*leaves.T)
    rows = np.searchsorted(classes[:, 0], leaves[:, 0])[owners]
    return classes, np.concatenate([rows[places] for _, places in _places(order, energy)]).reshape(energy.shape)


def chosen_variances(classes: np.ndarray, noise: float) -> np.ndarray:
    """A class that is not worth sending gets the water level."""
    rungs, counts, energies, leaves, _ = classes.T
    variances = np.maximum(2 ** (rungs / _RUNGS), noise)
    costs = gaussian_cost(counts, energies, variances, noise) + leaves * _VARIANCE_NATS
    return np.where(costs < energies / (2 * noise), variances, noise)


def spectrum_outcome(classes: np.ndarray, noise: float) -> Outcome:
    _, counts, energies, leaves, fixed = classes.T
    variances = chosen_variances(classes, noise)
    cost = gaussian_cost(counts, energies, variances, noise) + (variances > noise) * leaves * _VARIANCE_NATS + fixed
    return Outcome.of_cost(cost.sum(), gaussian_error(counts, energies, variances, noise).sum(), noise)


def _by_radius(energy: np.ndarray, frequencies: list[np.ndarray]) -> _Order:
    """Stretch the axes so that the spectrum is most nearly round. On a lattice, sin(f) may do better than f."""
    from scipy import optimize

    shapes = [[own**2 for own in frequencies], [np.sin(np.pi / 2 * own) ** 2 for own in frequencies]]
    if energy.ndim == 1:
        return _Order(shapes[0], radial=True, nats=0.0)
    chosen = np.random.default_rng(0).integers(energy.size, size=_SAMPLE) if energy.size > _SAMPLE else None
    places = np.unravel_index(np.arange(energy.size) if chosen is None else chosen, energy.shape)
    # What lies 60 dB below the rest is seldom sent, and must not set the weights.
    sample = energy[places] + 1e-6 * float(energy.mean()) + 1e-30
    starts = np.arange(0, len(sample), 64)
    picked = [np.array([own[at] for own, at in zip(terms, places, strict=True)]) for terms in shapes]

    def misfit_of(radii: np.ndarray) -> float:
        return float(np.log(np.add.reduceat(sample[np.argsort(radii)], starts)).sum())

    def misfit(logs: np.ndarray, shape: int = 0) -> float:
        return misfit_of(np.exp(logs) @ picked[shape])

    def misfit_along(value: float, axis: int) -> float:
        return misfit(np.where(np.arange(energy.ndim) == axis, value, fitted))

    fitted = np.zeros(energy.ndim)
    for axis in [*range(energy.ndim - 1)] * min(energy.ndim - 1, 2):
        limits = -_WEIGHT_RANGE, _WEIGHT_RANGE
        found = optimize.minimize_scalar(misfit_along, bounds=limits, args=(axis,), options={"xatol": _WEIGHT_STEP})
        fitted[axis] = round(found.x / _WEIGHT_STEP) * _WEIGHT_STEP
    # The axes may have one spacing, or one extent. A fit must beat both by more than noise.
    plain = [np.zeros(energy.ndim), 2 * np.log(np.array(energy.shape) / energy.shape[-1])]
    trials = [(logs, shape, 0.0) for logs in plain for shape in (0, 1)] + [(fitted, 0, 0.5), (fitted, 1, 0.5)]
    logs, shape, _ = min(trials, key=lambda trial: misfit(*trial[:2]) + trial[2])
    weight_nats = math.log(2 * _WEIGHT_RANGE / _WEIGHT_STEP + 1)
    if frequencies[0].min() < 0:
        form, oblique = _oblique(
            np.array([own[at] for own, at in zip(frequencies, places, strict=True)]), misfit_of, logs
        )
        if oblique + 1 < misfit(logs, shape):
            terms = [weight * own for weight, own in zip(np.diag(form), shapes[0], strict=True)]
            return _Order(terms, True, math.log(2) + weight_nats * form.size, frequencies, 2 * np.triu(form, 1))
    nats = math.log(2 * len(trials)) + (logs is fitted) * (energy.ndim - 1) * weight_nats
    return _Order([weight * own for weight, own in zip(np.exp(logs), shapes[shape], strict=True)], True, nats)


def _oblique(picked: np.ndarray, misfit: Callable[[np.ndarray], float], logs: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the quadratic form of signed frequencies that fits best, and its misfit. It is fitted as its root."""
    from scipy import optimize

    count = len(picked)
    upper = np.triu_indices(count, 1)

    def root(values: np.ndarray) -> np.ndarray:
        matrix = np.eye(count)
        matrix[upper] = values[count - 1 :]
        return np.exp(np.append(values[: count - 1], 0) / 2)[:, None] * matrix

    def misfit_at(values: np.ndarray) -> float:
        return misfit(np.square(root(values) @ picked).sum(axis=0))

    start = np.append(logs[:-1], np.zeros(len(upper[0])))
    simplex = np.vstack([start, start + 0.5 * np.eye(len(start))])
    options = {"initial_simplex": simplex, "xatol": _WEIGHT_STEP / 2, "fatol": 0.2, "maxfev": 60 * len(start)}
    found = optimize.minimize(misfit_at, start, method="Nelder-Mead", options=options).x
    values = np.rint(found.clip(-_WEIGHT_RANGE, _WEIGHT_RANGE) / _WEIGHT_STEP) * _WEIGHT_STEP
    return root(values).T @ root(values), misfit_at(values)


def _by_axes(energy: np.ndarray, frequencies: list[np.ndarray]) -> _Order:
    """Take the spectrum as a product of its means along each axis, which are sent at a few knots."""
    count = int(np.clip(energy.size ** (1 / 3) / energy.ndim, 3, 256))
    terms = []
    nats = 0.0
    for axis, own in enumerate(map(np.abs, frequencies)):
        profile = energy.sum(axis=tuple(other for other in range(energy.ndim) if other != axis)).astype(float)
        # Knots are closer at low frequencies, where spectra change fastest.
        _, sizes, sums, places = histogram(np.floor(count * np.sqrt(own)), np.ones(len(own)), profile, own).T
        means = sums / sizes + 1e-60
        knots = np.rint(np.log(np.maximum(means / means.max(), 1e-24)) / _KNOT_STEP)
        # Elias's gamma code, and a sign.
        nats += float((2 * np.log(1 + np.abs(np.diff(knots))) + 2 * math.log(2)).sum())
        terms.append(np.interp(own, places / sizes, knots - knots.min()))
    reach = sum(term.max() for term in terms) or 1.0
    return _Order([(term * ((_PLACES - 1) / reach)).astype(np.int32) for term in terms], radial=False, nats=nats)


# A line has only the first.
_ORDERS = {"by radius": _by_radius, "axis by axis": _by_axes}


def _places(order: _Order, energy: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield blocks along the first axis, with the place in the order of each of their frequencies."""
    terms = [term.astype(np.float32) for term in order.terms] if order.radial else order.terms
    if order.radial:
        # The bits of a positive float32 grow with its logarithm.
        least = min(term[term > 0].min(initial=1) for term in terms) / 2
        most = 1.001 * energy.ndim * sum(term.max() for term in terms) + least
        first, last = np.array([least, most], np.float32).view(np.int32)
        shift = (int(last - first) // _PLACES).bit_length()
    rest = reduce(np.add.outer, terms[1:], np.zeros((), terms[0].dtype)).ravel()
    if order.couplings is not None:
        others = np.array([own.ravel() for own in np.meshgrid(*order.frequencies[1:], indexing="ij")])
        rest = (rest + (others * (order.couplings[1:, 1:] @ others)).sum(axis=0)).astype(np.float32)
        tilts = (order.couplings[0, 1:] @ others).astype(np.float32)
    for rows in row_blocks(len(energy), len(rest), _BLOCK_ENTRIES):
        places = np.add.outer(terms[0][rows], rest).ravel()
        if order.couplings is not None:
            places += np.outer(order.frequencies[0][rows].astype(np.float32), tilts).ravel()
        if order.radial:
            places = (np.maximum(places.view(np.int32), first) - first) >> shift
        yield rows, places.astype(np.intp)


def _leaves(order: _Order, energy: np.ndarray, stacked: int) -> tuple[np.ndarray, np.ndarray]:
    """Prune the binary tree over the places in use, to the shortest description.

    Return a row for each leaf, and the leaf of each place.
    """
    counts, energies = np.zeros((2, _PLACES))
    for rows, places in _places(order, energy):
        counts += stacked * np.bincount(places, minlength=_PLACES)
        energies += np.bincount(places, energy[rows].ravel(), _PLACES)
    used = counts > 0
    size = 1 << (int(used.sum()) - 1).bit_length()
    counts, energies = (np.pad(each[used], (0, size - used.sum())) for each in (counts, energies))
    starts = np.ones(size, bool)
    best = np.full(2 * size, np.inf)
    for level in range(size.bit_length()):
        count, energy = (each.reshape(-1, 1 << level).sum(axis=1) for each in (counts, energies))
        whole = 0.5 * count * np.log(energy / np.maximum(count, 1) + 2.0 ** _OCTAVES[0]) + _VARIANCE_NATS + _LEAF_NATS
        whole[count == 0] = 0
        split = best[::2] + best[1::2]
        starts.reshape(len(whole), -1)[whole <= split, 1:] = False
        best = np.minimum(whole, split)
    first = np.flatnonzero(starts[: used.sum()])
    owners = np.searchsorted(first, np.cumsum(used) - 1, side="right") - 1
    return _by_rung(np.add.reduceat(counts, first), np.add.reduceat(energies, first), order.nats), owners


def _by_rung(counts: np.ndarray, energies: np.ndarray, nats: float) -> np.ndarray:
    octaves = np.log2(np.maximum(energies / counts, 2.0 ** _OCTAVES[0])).clip(max=_OCTAVES[1])
    ones = np.ones(len(counts))
    return np.c_[np.rint(_RUNGS * octaves), counts, energies, ones, ones * (_LEAF_NATS + nats / len(counts))]
