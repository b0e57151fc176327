"""The compiled loops of `blur_hessian`."""

import numpy as np

from largecommot.base.compiling import compiled


@compiled("void(i8[::1], i8[::1], i8, i8[::1], i4[:, :, ::1])")
def near_runs(down: np.ndarray, across: np.ndarray, width: int, reaches: np.ndarray, runs: np.ndarray) -> None:
    """For each atom and each row of cells within reach, find the first atom near it and the one after the last.

    `reaches` says how far across is near, by the distance down. The atoms ascend, so both ends only move on.
    """
    count = len(down)
    for run in range(runs.shape[1]):
        below = run - len(reaches) + 1
        reach = reaches[abs(below)]
        first = 0
        stop = 0
        for j in range(count):
            row = (down[j] + below) * width
            low = row + max(across[j] - reach, 0)
            high = row + min(across[j] + reach + 1, width)
            while first < count and down[first] * width + across[first] < low:
                first += 1
            while stop < count and down[stop] * width + across[stop] < high:
                stop += 1
            runs[j, run, 0] = first
            runs[j, run, 1] = stop


@compiled("void(i8[::1], i8[::1], i8, i4[:, :, ::1], f8[::1], f8[::1], i4[::1], i8[::1], f8[::1])")
def list_pairs(
    down: np.ndarray,
    across: np.ndarray,
    width: int,
    runs: np.ndarray,
    decay_down: np.ndarray,
    decay_across: np.ndarray,
    columns: np.ndarray,
    midpoints: np.ndarray,
    factors: np.ndarray,
) -> None:
    count = 0
    for j in range(len(down)):
        for run in range(runs.shape[1]):
            for k in range(runs[j, run, 0], runs[j, run, 1]):
                columns[count] = k
                midpoints[count] = (down[j] + down[k]) * 2 * width + across[j] + across[k]
                factors[count] = decay_down[abs(down[j] - down[k])] * decay_across[abs(across[j] - across[k])]
                count += 1


@compiled("void(i4[::1], i4[::1], f8[::1], f8[::1], f8[::1])")
def scale_entries(
    starts: np.ndarray, columns: np.ndarray, values: np.ndarray, scales: np.ndarray, entries: np.ndarray
) -> None:
    """Multiply each entry by its value, and by the scales of its row and its column."""
    for j in range(len(scales)):
        for entry in range(starts[j], starts[j + 1]):
            entries[entry] *= values[entry] * scales[j] * scales[columns[entry]]
