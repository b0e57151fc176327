"""Newton's exact Hessian under squared error, from one more blur. See docs/methods/rate-distortion.md.

With m the midpoint of two outputs, K_ij K_ik = exp(-L |y_j - y_k|^2 / 2) exp(-2 L |x_i - m|^2). So the sum over the
letters is a blur at twice the slope, read on the grid of half cells.
"""

import math

import numpy as np
from scipy import sparse

from largecommot.base.backend import Array, to_host
from largecommot.base.resources import require_memory
from largecommot.core.kernels.blur import Blur, Plane
from largecommot.core.kernels.blur_loops import list_pairs, near_runs, scale_entries


def blurred_hessian(
    blur: Blur, curvatures: Array, cells: np.ndarray, cut: float
) -> tuple[sparse.csr_array, np.ndarray]:
    """Return the Hessian among these ascending cells with a unit diagonal, and the scales that give it that.

    `curvatures` is p / z^2 on all cells. Pairs whose first factor is below exp(-cut) are left out. The blur stays on
    its device, and only the pairs' midpoints and the values there cross.
    """
    plane = blur.plane
    down, across = np.divmod(cells, plane.lengths[1])
    starts, columns, midpoints, entries = _near_pairs(plane, down, across, blur.slope, cut)
    blurred = Blur(plane, 2 * blur.slope, refine=2).apply(curvatures)
    own = 2 * down * 2 * plane.lengths[1] + 2 * across
    scales = np.maximum(to_host(blurred[plane.device.upload(own)]), 1e-100) ** -0.5
    scale_entries(starts, columns, to_host(blurred.take(plane.device.upload(midpoints))), scales, entries)
    return sparse.csr_array((entries, columns, starts), shape=(len(cells), len(cells))), scales


def _near_pairs(plane: Plane, down: np.ndarray, across: np.ndarray, slope: float, cut: float) -> tuple[np.ndarray, ...]:
    """Return the pairs as compressed rows, with the half cell at each one's midpoint, and its first factor."""
    height, width = plane.lengths
    step_down, step_across = plane.steps
    radius = math.sqrt(2 * cut / slope)
    offsets_down = step_down * np.arange(min(int(radius / step_down) + 1, height))
    reaches = np.minimum(np.sqrt(np.maximum(radius**2 - offsets_down**2, 0)) / step_across, width).astype(np.int64)
    offsets_across = step_across * np.arange(reaches[0] + 1)
    decays = [np.exp(-slope / 2 * offsets**2) for offsets in (offsets_down, offsets_across)]

    runs = np.zeros((len(down), 2 * len(reaches) - 1, 2), np.int32)
    near_runs(down, across, width, reaches, runs)
    starts = np.append(0, np.cumsum((runs[:, :, 1] - runs[:, :, 0]).sum(axis=1)))
    require_memory(28.0 * starts[-1], f"The Hessian of {len(down):,} atoms", "Use fewer cells.")
    columns = np.empty(starts[-1], np.int32)
    midpoints = np.empty(starts[-1], np.int64)
    factors = np.empty(starts[-1])
    list_pairs(down, across, width, runs, *decays, columns, midpoints, factors)
    return starts.astype(np.int32), columns, midpoints, factors
