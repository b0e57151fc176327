"""The compiled loops of `blur_hessian`."""

import numpy as np

from largecommot.base.compiling import compiled


@compiled("void(i8[::1], i8[::1], i8[::1], i4[:, ::1], i4[:, :, ::1])")
def near_runs(down: np.ndarray, across: np.ndarray, reaches: np.ndarray, before: np.ndarray, runs: np.ndarray) -> None:
    """For each atom and each row of cells within reach, find the first atom near it and the one after the last.

    `reaches` says how far across is near, by the distance down. `before` counts the atoms before each cell.
    """
    rows, width = before.shape
    for j in range(len(down)):
        for row in range(max(down[j] - len(reaches) + 1, 0), min(down[j] + len(reaches), rows)):
            reach = reaches[abs(row - down[j])]
            run = row - down[j] + len(reaches) - 1
            runs[j, run, 0] = before[row, max(across[j] - reach, 0)]
            runs[j, run, 1] = before[row, min(across[j] + reach + 1, width - 1)]


@compiled("void(i8[::1], i8[::1], i4[:, :, ::1], f8[::1], f8[::1], f8[:, ::1], f8[::1], i4[::1], f8[::1])")
def pair_entries(
    down: np.ndarray,
    across: np.ndarray,
    runs: np.ndarray,
    decay_down: np.ndarray,
    decay_across: np.ndarray,
    midpoints: np.ndarray,
    scales: np.ndarray,
    columns: np.ndarray,
    entries: np.ndarray,
) -> None:
    """List the near pairs by rows. An entry is the pair's decay, times the value at its midpoint and both scales."""
    count = 0
    for j in range(len(down)):
        for run in range(runs.shape[1]):
            for k in range(runs[j, run, 0], runs[j, run, 1]):
                decay = decay_down[abs(down[j] - down[k])] * decay_across[abs(across[j] - across[k])]
                middle = midpoints[down[j] + down[k], across[j] + across[k]]
                columns[count] = k
                entries[count] = decay * middle * scales[j] * scales[k]
                count += 1
