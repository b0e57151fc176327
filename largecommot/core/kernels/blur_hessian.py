"""Newton's exact Hessian under squared error, from one more blur. See docs/methods/rate-distortion.md.

With m the midpoint of two outputs, K_ij K_ik = exp(-L |y_j - y_k|^2 / 2) exp(-2 L |x_i - m|^2). So the sum over the
letters is a blur at twice the slope, read on the grid of half cells.
"""

import math

import numpy as np
from scipy import sparse

from largecommot.base.resources import require_memory
from largecommot.core.kernels.blur import Blur
from largecommot.core.kernels.blur_loops import near_runs, pair_entries


def blurred_hessian(
    blur: Blur, curvatures: np.ndarray, cells: np.ndarray, cut: float
) -> tuple[sparse.csr_array, np.ndarray]:
    """Return the Hessian among these ascending cells with a unit diagonal, and the scales that give it that.

    `curvatures` is p / z^2 on all cells. Pairs whose first factor is below exp(-cut) are left out.
    """
    height, width = blur.lengths
    step_down, step_across = blur.steps
    midpoints = Blur(blur.lengths, blur.steps, 2 * blur.slope, refine=2).apply(curvatures).reshape(-1, 2 * width)
    down, across = np.divmod(cells, width)
    scales = np.maximum(midpoints[2 * down, 2 * across], 1e-100) ** -0.5

    radius = math.sqrt(2 * cut / blur.slope)
    offsets_down = step_down * np.arange(min(int(radius / step_down) + 1, height))
    reaches = np.minimum(np.sqrt(np.maximum(radius**2 - offsets_down**2, 0)) / step_across, width).astype(np.int64)
    offsets_across = step_across * np.arange(reaches[0] + 1)
    decays = [np.exp(-blur.slope / 2 * offsets**2) for offsets in (offsets_down, offsets_across)]

    before = np.zeros((height, width + 1), np.int32)
    before[down, across + 1] = 1
    before = before.cumsum(dtype=np.int32).reshape(before.shape)
    runs = np.zeros((len(cells), 2 * len(reaches) - 1, 2), np.int32)
    near_runs(down, across, reaches, before, runs)
    starts = np.append(0, np.cumsum((runs[:, :, 1] - runs[:, :, 0]).sum(axis=1)))
    require_memory(12.0 * starts[-1], f"The Hessian of {len(cells):,} atoms", "Use fewer cells.")
    columns = np.empty(starts[-1], np.int32)
    entries = np.empty(starts[-1])
    pair_entries(down, across, runs, *decays, midpoints, scales, columns, entries)
    return sparse.csr_array((entries, columns, starts.astype(np.int32)), shape=(len(cells), len(cells))), scales
