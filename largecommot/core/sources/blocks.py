"""Cut signals, pictures and tensors into vectors."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from largecommot.base.checks import as_array, whole_number
from largecommot.base.errors import InputError
from largecommot.base.resources import require_memory
from largecommot.base.stored import stored

# So many regions give a standard error that can be trusted, and still keep most neighbours together.
_REGIONS = 256
# Red, green, blue and alpha.
_MOST_CHANNELS = 4


# A length, or the sides of a patch.
Block = int | tuple[int, ...]


class _Pair(NamedTuple):
    samples: np.ndarray
    groups: np.ndarray


@stored("blocks")
class Blocks(_Pair):
    """Vectors that were cut from an array. It unpacks as `samples` and `groups`.

    Attributes
    ----------
    samples : ndarray, shape (n, k)
        A row for each block.
    groups : ndarray, shape (n,)
        The number of the region that each lies in, which `estimate` takes.
    pixels, peak, per_second : float or None
        If `read_blocks` cut them from a picture, how many pixels a block is and the peak value of a PSNR. If from a
        sound, how many blocks a second has. `estimate` takes those too.
    """

    pixels: float | None = None
    peak: float | None = None
    per_second: float | None = None


def cut_blocks(array: ArrayLike, block: Block) -> Blocks:
    """Cut an array into blocks that do not overlap. What is left over at the edges is dropped.

    Parameters
    ----------
    array : array_like
        A signal, a picture or a tensor.
    block : int or tuple of int
        A number N takes N consecutive entries of a signal, or of each row of a tensor. If the rows are shorter than
        that, the entries run on from row to row. A pair (height, width) takes patches of a picture (H, W) or
        (H, W, up to 4 channels), or else of the last two axes. Any other number of sides does the same with so many
        axes, such as (4, 4, 4) in a volume.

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
    sides = [whole_number("block", side) for side in np.ravel(np.array(block, object))]
    count = len(sides)
    if not 0 < count <= values.ndim:
        raise InputError(f"Patches of {block} need {count} axes, and not shape {values.shape}. Give one length.")
    coloured = values.ndim - count in (1, 2) and values.shape[-1] <= _MOST_CHANNELS < min(values.shape[-count - 1 : -1])
    own = values.shape[-count - 1 :] if coloured else (*values.shape[-count:], 1)
    stack = values.reshape(-1, *own)
    return patches(stack, sides[0], sides[1]) if count == 2 else boxes(stack, sides)


def _cut(stack: np.ndarray, sides: Sequence[int]) -> tuple[np.ndarray, list[int]]:
    """Take arrays (count, *axes, channels). Return a row for each block, and the blocks along each axis."""
    lengths = stack.shape[1:-1]
    counts = [length // side for length, side in zip(lengths, sides, strict=True)]
    if not all(counts):
        block, size = (" x ".join(map(str, each)) for each in (sides, lengths))
        raise InputError(f"A block of {block} does not fit in {size} entries. Use a smaller block.")
    pairs = list(zip(counts, sides, strict=True))
    whole = stack[(slice(None), *(slice(count * side) for count, side in pairs))]
    split = whole.reshape(len(stack), *itertools.chain(*pairs), -1)
    last = split.ndim - 1
    rows = split.transpose(0, *range(1, last, 2), *range(2, last, 2), last)
    return rows.reshape(len(stack) * math.prod(counts), -1), counts


def boxes(stack: np.ndarray, sides: Sequence[int]) -> Blocks:
    """As `patches`, for any number of axes. Regions come from halving their longest side."""
    samples, counts = _cut(stack, sides)
    extents = list(counts)
    while len(samples) / math.prod(extents) < _REGIONS and max(extents) > 1:
        longest = int(np.argmax(extents))
        extents[longest] = (extents[longest] + 1) // 2
    along = (np.arange(count) // extent for count, extent in zip(counts, extents, strict=True))
    return Blocks(samples, np.ravel_multi_index(np.ix_(np.arange(len(stack)), *along), (len(stack), *counts)).ravel())


def patches(stack: np.ndarray, height: int, width: int, regions: int = _REGIONS) -> Blocks:
    """Take pictures (count, H, W, channels)."""
    count = len(stack)
    samples, (down, across) = _cut(stack, (height, width))
    # Regions are about square, unless the picture is too low for that.
    area = max(count * down * across / regions, 1)
    tall = int(np.clip(math.sqrt(area * width / height), area / across, down)) or 1
    rows = np.arange(down) // tall
    columns = np.arange(across) // math.ceil(area / tall)
    labels = (np.arange(count)[:, None, None] * down + rows[:, None]) * across + columns
    return Blocks(samples, labels.ravel())


def joined(stacks: list[np.ndarray], height: int, width: int) -> Blocks:
    """Return the patches of pictures of any sizes. With many pictures, each is one region."""
    parts = [
        patches(stack, height, width, max(_REGIONS // len(stacks), 1) if len(stacks) < 50 else 1) for stack in stacks
    ]
    firsts = np.cumsum([0, *(part.groups.max() + 1 for part in parts[:-1])])
    groups = [part.groups + first for part, first in zip(parts, firsts, strict=True)]
    return Blocks(np.concatenate([part.samples for part in parts]), np.concatenate(groups))
