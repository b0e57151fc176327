"""From a distribution function to `Panels`.

Each panel interpolates the function at 9 points, and is tested at 8 others. The worst panels are halved, round by
round. A distribution function shows all the mass between two points, so no pole, jump or point mass can hide. What the
test still finds is kept as each panel's error, and both bounds pay for it.
"""

import copy
import hashlib
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from largecommot.applications.continuous.panels import DEGREE, Panels
from largecommot.applications.continuous.source import UNSEEN
from largecommot.base.errors import InputError
from largecommot.core.sources.univariate import Univariate

_PLACES = -np.cos(np.linspace(0, np.pi, 2 * DEGREE + 3))
# Between the points tested, the error can be this many times larger. A jump is the worst case.
_UNTESTED = 4
# The mean squared error at which the fit ends, in units of the source's finest decile. No tolerance sees it.
_FINE = 1e-21
# Below this, an error that has stopped falling is the noise of the function itself.
_NOISE = 1e-12
# A safeguard. A histogram needs some tens of panels for each bin.
_MOST_PANELS = 1 << 17
# The first panels grow by this factor from one to the next, so that a lattice can end about where it should.
_GROWTH = 1.125
# A tail is followed no further.
_FARTHEST = 1e300


class _Fits(NamedTuple):
    """`misses` are in probability. A panel whose polynomial could be negative is taken as `flat`.

    Where the density of a `steep` one all but vanishes, even a miss at the level of rounding allows a large error.
    """

    lows: np.ndarray
    highs: np.ndarray
    masses: np.ndarray
    shapes: np.ndarray
    errors: np.ndarray
    misses: np.ndarray
    flat: np.ndarray
    steep: np.ndarray


def fitted_panels(law: Univariate) -> Panels:
    from scipy import stats

    family = getattr(law.distribution, "dist", law.distribution)
    if getattr(type(family), "_cdf", None) is stats.rv_continuous._cdf:
        law = _with_own_integrals(law)
    deciles = np.diff(law.ppf(np.linspace(0.1, 0.9, 9)))
    scale = float(min(deciles[deciles > 0], default=1e-6 * abs(law.median) or 1e-6))
    low, high = map(float, law.distribution.support())
    # Mass at the lower end itself must fall inside a panel.
    left, below = _outward(law, law.cdf, -4 * scale, low - max(math.ulp(low), 1e-30 * scale))
    right, above = _outward(law, law.sf, 4 * scale, high)
    edges = np.unique(np.concatenate([left, right]))
    fits = _fitted(law, edges[:-1], edges[1:])
    digest = hashlib.sha256(np.concatenate([edges, fits.masses]).data).hexdigest()
    fits = _refined(law, fits, scale)
    unexplained = abs(1 - fits.masses.sum() - below - above)
    if not unexplained < 1e-4:
        raise InputError(
            f"The cdf of {law.name} does not rise from 0 to 1, so it proves nothing. Use samples of the source."
        )
    order = np.argsort(fits.lows)
    order = order[fits.masses[order] > 0]
    return Panels(
        lows=fits.lows[order],
        highs=fits.highs[order],
        masses=fits.masses[order],
        shapes=fits.shapes[order],
        errors=fits.errors[order],
        beyond=float(below + above + unexplained * (unexplained > 1e-14)),
        median=law.median,
        variance=float(law.variance()),
        digest=digest,
    )


def _with_own_integrals(law: Univariate) -> Univariate:
    """SciPy integrates a bare density from the left, to 8 digits. That leaves none for the right tail."""
    from scipy import integrate

    def integral(plain: Callable, end: float) -> Callable:
        def tail(places: np.ndarray) -> np.ndarray:
            ends = np.minimum(places, end), np.maximum(places, end)
            found = integrate.tanhsinh(law.distribution.pdf, *ends, rtol=1e-14, atol=1e-20, minlevel=4, maxlevel=7)
            values = np.array(found.integral)
            # That rule needs a smooth density.
            values[~found.success] = plain(places[~found.success])
            return values

        return tail

    low, high = law.distribution.support()
    own = copy.copy(law)
    own.cdf = integral(law.cdf, low)
    own.sf = integral(law.sf, high)
    return own


def _outward(law: Univariate, tail: Callable, unit: float, end: float) -> tuple[list[float], float]:
    """Return edges from the median into one tail, and the mass beyond them."""
    edges = [law.median]
    left = 1.0
    distance = 0.0
    while left > UNSEEN and edges[-1] != end and abs(distance) < _FARTHEST:
        distances = (distance + unit) * _GROWTH ** np.arange(1, 9) - unit
        places = (np.minimum if unit > 0 else np.maximum)(law.median + distances, end)
        for place, mass in zip(places.tolist(), np.clip(tail(places), 0, 1).tolist(), strict=True):
            # Many a tail is computed as 1 - cdf, or by quadrature, and ends in noise.
            if not mass <= left + (1e-6 if left > 1e-6 else 0):
                return edges, left
            edges.append(place)
            left = mass
            if left <= UNSEEN:
                break
        distance = distances[-1]
    if left > 1e-6:
        raise InputError(
            f"{law.name} has {left:.2g} of its mass beyond {edges[-1]:.3g}, so its rate may be infinite. Cut its "
            "tails with scipy.stats.truncate, or give bounds (--bounds LOW HIGH)."
        )
    return edges, left


def _rises(law: Univariate, places: np.ndarray) -> np.ndarray:
    """Return the mass from each panel's start to each of its places, from the tail that keeps its digits."""
    values = np.empty(places.shape)
    right = places[:, 0] >= law.median
    for side, function, sign in ((~right, law.cdf, 1), (right, law.sf, -1)):
        if side.any():
            values[side] = sign * np.clip(function(places[side].ravel()), 0, 1).reshape(-1, len(_PLACES))
    if np.isnan(values).any():
        raise InputError(f"The cdf of {law.name} is NaN at {places[np.isnan(values)][0]:g}. Use samples of it.")
    return values - values[:, :1]


def _fitted(law: Univariate, lows: np.ndarray, highs: np.ndarray) -> _Fits:
    widths = highs - lows
    places = lows[:, None] + widths[:, None] * (1 + _PLACES) / 2
    places[:, -1] = highs
    rises = _rises(law, places)
    masses = rises[:, -1].clip(min=0)
    # Far from zero the places are rounded, so the fit goes by where they fell.
    roomy = widths > 1000 * np.spacing(np.maximum(-lows, highs))
    own = np.where(roomy[:, None], 2 * ((places - lows[:, None]) / widths[:, None]) - 1, _PLACES)
    basis = chebyshev.chebvander(own, DEGREE + 1)
    series = np.linalg.solve(basis[:, ::2], rises[:, ::2, None])
    misses = np.abs((basis[:, 1::2] @ series)[:, :, 0] - rises[:, 1::2]).max(axis=1)
    densities = chebyshev.chebder(series[:, :, 0], axis=1)
    least = densities[:, 0] - np.abs(densities[:, 1:]).sum(axis=1)
    flat = ~(roomy & (least > _UNTESTED * misses / 2))
    to_powers = [np.pad(chebyshev.cheb2poly(row), (0, DEGREE - order)) for order, row in enumerate(np.eye(DEGREE + 1))]
    shapes = densities @ np.array(to_powers) / masses[:, None]
    shapes[flat] = np.eye(DEGREE + 1)[0] / 2
    # Two distribution functions that differ by e, of which one rises at a rate of at least g, are e / g apart.
    errors = widths * np.where(flat, 1, _UNTESTED * misses / least / 2)
    steep = least < densities[:, 0] / 4
    return _Fits(lows, highs, masses, shapes, errors=errors, misses=misses, flat=flat, steep=steep)


def _refined(law: Univariate, fits: _Fits, scale: float) -> _Fits:
    totals = [math.inf] * 2
    while len(fits.masses) < _MOST_PANELS:
        middles = fits.lows / 2 + fits.highs / 2
        improvable = (fits.lows < middles) & (middles < fits.highs) & (fits.flat | fits.steep | (fits.misses > 4e-16))
        # A light panel can be left to the tails, at some tens of nats for its mass.
        harms = np.fmin(fits.masses * (fits.errors / scale) ** 2, (30 * fits.masses) ** 2) * improvable
        totals.append(float(harms.sum()))
        if totals[-1] <= _FINE or totals[-3] / 2 < totals[-1] < _NOISE:
            break
        worst = harms > _FINE / len(harms)
        halves = _fitted(law, np.append(fits.lows[worst], middles[worst]), np.append(middles[worst], fits.highs[worst]))
        fits = _Fits(*(np.concatenate([old[~worst], new]) for old, new in zip(fits, halves, strict=True)))
    return fits
