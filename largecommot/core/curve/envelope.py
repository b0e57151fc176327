"""Bounds between the points of a curve, from convexity."""

import copy

import numpy as np

from largecommot.base.hull import corners, on_hull
from largecommot.base.stored import stored


def _proved(lower: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """A lower bound of 0 may have been raised to that, and then only the flat line through it is proved."""
    return np.where((lower == 0) & (slope < np.inf), 0.0, slope)


@stored("envelope")
class Envelope:
    """R is convex and never rises: it lies under the chords of `upper`, and over each point's supporting line."""

    def __init__(self, distortion: np.ndarray, lower: np.ndarray, upper: np.ndarray, slope: np.ndarray) -> None:
        self.distortion = distortion
        self.lower = lower
        self.slope = _proved(lower, slope)
        self.corners = corners(distortion, upper)

    def extended(self, distortion: np.ndarray, upper: np.ndarray) -> "Envelope":
        """Return the envelope with further points that are achieved."""
        wider = copy.copy(self)
        wider.corners = corners(np.append(self.corners[0], distortion), np.append(self.corners[1], upper))
        return wider

    def upper_at(self, distortion: np.ndarray) -> np.ndarray:
        return np.interp(distortion, *self.corners)

    def supported_at(self, distortion: np.ndarray) -> np.ndarray:
        """Return the highest of the points' supporting lines."""
        best = np.zeros(np.shape(distortion))
        for place, height, slope in zip(self.distortion, self.lower, self.slope, strict=True):
            # At the least distortion the supporting line is vertical, and bounds that point alone.
            line = height - slope * (distortion - place) if slope < np.inf else np.where(distortion <= place, height, 0)
            best = np.maximum(best, line)
        return best

    def lower_at(self, distortion: np.ndarray) -> np.ndarray:
        # The points were audited when they were solved, but a spreadsheet may have rounded them since.
        return np.minimum(self.supported_at(distortion), self.upper_at(distortion))

    def distortions_at(self, rate: float) -> tuple[float, float]:
        """Return bounds on the least distortion that this rate can buy."""
        sloped = (self.slope > 0) & (self.slope < np.inf)
        least = (self.distortion[sloped] + (self.lower[sloped] - rate) / self.slope[sloped]).max(initial=-np.inf)
        least = max(least, self.distortion[self.slope == np.inf].max(initial=-np.inf))
        most = on_hull(*self.corners, "rate", rate)[0]
        return min(float(least), most), most


def interval_widths(
    distortion: np.ndarray, lower: np.ndarray, upper: np.ndarray, slope: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the band's largest width between each two neighbours, from those two alone, and where it is (0 to 1)."""
    length = np.diff(distortion)
    vertical = slope == np.inf
    slope = np.where(vertical, 0, _proved(lower, slope))
    lower = np.where(vertical, 0, lower)
    # Each supporting line's height at the start and at the end of the interval.
    left = (lower[:-1], lower[:-1] - slope[:-1] * length)
    right = (lower[1:] + slope[1:] * length, lower[1:])
    lead = np.maximum(left[0] - right[0], 0)
    lag = np.maximum(right[1] - left[1], 0)
    crossing = lead / np.where(lead + lag > 0, lead + lag, 1)

    def width(share: np.ndarray | float) -> np.ndarray:
        floor = np.maximum(left[0] + share * (left[1] - left[0]), right[0] + share * (right[1] - right[0]))
        return upper[:-1] + share * np.diff(upper) - floor

    return np.max([width(0.0), width(crossing), width(1.0)], axis=0), crossing
