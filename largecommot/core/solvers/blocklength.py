"""The rate at a finite block length, by the normal approximation of Kostina and Verdú (2012)."""

from typing import Any

import numpy as np

from largecommot.base.checks import real_array
from largecommot.base.errors import InputError


def normal_approximation(rate: float, dispersion: float, n: Any, excess: Any) -> Any:
    from scipy import special

    lengths = real_array("n", n)
    odds = real_array("excess", excess)
    if not lengths.min() >= 1:
        raise InputError(f"n is {lengths.min():g}. Give a block length of at least 1.")
    if not 0 < odds.min() <= odds.max() < 1:
        raise InputError("excess is the probability that a block exceeds the distortion. Give one between 0 and 1.")
    rates = np.maximum(rate - np.sqrt(dispersion / lengths) * special.ndtri(odds), 0.0)
    return rates if rates.ndim else float(rates)
