"""The compiled loop of `sparse_separable`."""

import numpy as np

from largecommot.base.compiling import compiled


@compiled("void(i8[:, ::1], i8[:, ::1], f8[:, :, ::1], f8[:, :, ::1], f8[:, ::1])")
def add_moments(
    letters: np.ndarray, windows: np.ndarray, entries: np.ndarray, distortions: np.ndarray, sums: np.ndarray
) -> None:
    """Set the three rows of `sums` to z and its first two moments, for letters in C order.

    entries[axis, place, j] is the kernel along that axis from a letter's place to atom j, and `distortions` likewise.
    The first axis's entries hold the masses too. `windows` has the range of atoms that each of its places reaches.
    """
    across = np.empty(entries.shape[2])
    spent = np.empty(entries.shape[2])
    for i in range(len(letters)):
        first, second, last = letters[i]
        start, stop = windows[first]
        if i == 0 or first != letters[i - 1, 0] or second != letters[i - 1, 1]:
            for j in range(np.uint64(start), np.uint64(stop)):
                across[j] = entries[0, first, j] * entries[1, second, j]
                spent[j] = distortions[0, first, j] + distortions[1, second, j]
        total = 0.0
        first_moment = 0.0
        second_moment = 0.0
        for j in range(np.uint64(start), np.uint64(stop)):
            term = across[j] * entries[2, last, j]
            distortion = spent[j] + distortions[2, last, j]
            total += term
            first_moment += term * distortion
            second_moment += term * distortion * distortion
        sums[0, i] = total
        sums[1, i] = first_moment
        sums[2, i] = second_moment
