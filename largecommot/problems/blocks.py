"""Cut signals, pictures and tensors into vectors."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from largecommot.base.checks import as_array, whole_number
from largecommot.base.errors import InputError
from largecommot.base.resources import require_memory

# So many regions give a standard error that can be trusted, and still keep most neighbours together.
_REGIONS = 256
# Red, green, blue and alpha.
_MOST_CHANNELS = 4


class _Pair(NamedTuple):
    samples: np.ndarray
    groups: np.ndarray


class Blocks(_Pair):
    """Vectors that were cut from an array. It unpacks as `samples` and `groups`.

    Attributes
    ----------
    samples : ndarray, shape (n, k)
        A row for each block.
    groups : ndarray, shape (n,)
        The number of the region that each lies in, which `estimate` takes.
    pixels : float or None
        How many pixels a block is, if `read_blocks` cut it from a picture. `estimate` takes that too.
    """

    pixels: float | None = None


def cut_blocks(array: ArrayLike, block: int | tuple[int, int]) -> Blocks:
    """Cut an array into blocks that do not overlap. What is left over at the edges is dropped.

    Parameters
    ----------
    array : array_like
        A signal, a picture or a tensor.
    block : int or (int, int)
        A number N takes N consecutive entries of a signal, or of each row of a tensor. If the rows are shorter than
        that, the entries run on from row to row. A pair (height, width) takes patches of a picture (H, W) or
        (H, W, up to 4 channels), or else of the last two axes.

    Returns
    -------
    Blocks

    Examples
    --------
    >>> import numpy as np
    >>> import largecommot as lc
    >>> lc.cut_blocks(np.arange(7), 3).samples
    array([[0, 1, 2],
           [3, 4, 5]])
    """
    values = as_array("array", array)
    require_memory(2 * values.nbytes, "Cutting the array into blocks", "Use a part of the data, or more memory.")
    if np.ndim(block) == 0:
        length = whole_number("block", block)
        rows = len(values) if values.ndim > 1 and values.size // len(values) >= length else 1
        return patches(values.reshape(1, rows, -1, 1), 1, length)
    sides: Any = block
    if len(sides) != 2 or values.ndim < 2:
        raise InputError(f"Patches of {block} need two sides and a picture, not shape {values.shape}. Give one length.")
    coloured = values.ndim in (3, 4) and values.shape[-1] <= _MOST_CHANNELS < min(values.shape[-3:-1])
    stack = values.reshape(-1, *values.shape[-3:]) if coloured else values.reshape(-1, *values.shape[-2:], 1)
    return patches(stack, whole_number("block", sides[0]), whole_number("block", sides[1]))


def patches(stack: np.ndarray, height: int, width: int, regions: int = _REGIONS) -> Blocks:
    """Take pictures (count, H, W, channels)."""
    count = len(stack)
    down = stack.shape[1] // height
    across = stack.shape[2] // width
    if not down * across:
        size = f"{stack.shape[1]} x {stack.shape[2]}"
        raise InputError(f"A block of {height} x {width} does not fit in {size} entries. Use a smaller block.")
    cut = stack[:, : down * height, : across * width].reshape(count, down, height, across, width, -1)
    # Regions are about square, unless the picture is too low for that.
    area = max(count * down * across / regions, 1)
    tall = int(np.clip(math.sqrt(area * width / height), area / across, down)) or 1
    rows = np.arange(down) // tall
    columns = np.arange(across) // math.ceil(area / tall)
    labels = (np.arange(count)[:, None, None] * down + rows[:, None]) * across + columns
    return Blocks(cut.swapaxes(2, 3).reshape(count * down * across, -1), labels.ravel())


def joined(stacks: list[np.ndarray], height: int, width: int) -> Blocks:
    """Return the patches of pictures of any sizes. With many pictures, each is one region."""
    parts = [
        patches(stack, height, width, max(_REGIONS // len(stacks), 1) if len(stacks) < 50 else 1) for stack in stacks
    ]
    firsts = np.cumsum([0, *(part.groups.max() + 1 for part in parts[:-1])])
    groups = [part.groups + first for part, first in zip(parts, firsts, strict=True)]
    return Blocks(np.concatenate([part.samples for part in parts]), np.concatenate(groups))
