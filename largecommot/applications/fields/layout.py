"""Which axes of a field have neighbours, and the pieces into which a large one is cut."""

import math
from typing import Any, NamedTuple

import numpy as np

from largecommot.base.errors import InputError
from largecommot.cluster.chunked_arrays import Shape

_MOST_AXES = 4
# A last axis up to this long holds channels, such as colours, unless the caller says otherwise.
_USUAL_CHANNELS = 4
# Each channel has classes of its own. More are taken as a stack of fields, which share theirs.
_MOST_CHANNELS = 16
# A field up to this size, such as 256^3, is transformed whole.
_MOST_WHOLE = 1 << 24
# A larger one is cut into pieces of at most this size, whose transforms take about 100 MB.
_PIECE_ENTRIES = 1 << 22


class FieldLayout(NamedTuple):
    """The array's axes in three kinds: those of `channels`, those along which fields are `stacked`, and their own."""

    shape: Shape
    channels: Shape
    stacked: Shape
    axes: Shape

    @property
    def channel_count(self) -> int:
        return math.prod(self.shape[axis] for axis in self.channels)

    @property
    def point(self) -> Shape:
        """The sides of one position, with all its channels."""
        return tuple(length if axis in self.channels else 1 for axis, length in enumerate(self.shape))

    @property
    def piece(self) -> Shape:
        """The sides of a piece. They follow from the shape alone, so that the array's chunks cannot change a result."""
        sides = list(self.shape)
        most = _MOST_WHOLE if math.prod(sides) <= _MOST_WHOLE else _PIECE_ENTRIES
        while math.prod(sides) > most:
            axis = max([axis for axis in self.stacked if sides[axis] > 1] or self.axes, key=sides.__getitem__)
            sides[axis] = 1 << (sides[axis] - 1).bit_length() - 1
        return tuple(sides)

    def arranged(self, part: np.ndarray) -> np.ndarray:
        """Return a part of the array with the shape (channels, stack, *the field's axes)."""
        lengths = [part.shape[axis] for axis in self.axes]
        return part.transpose(*self.channels, *self.stacked, *self.axes).reshape(self.channel_count, -1, *lengths)


def layout_of(shape: Shape, axes: Any, dims: tuple[Any, ...] = ()) -> FieldLayout:
    """`dims` are the names of the axes, if they have any."""
    if not shape:
        raise InputError("The field is a single number. Give an array of one to four axes.")
    long = [axis for axis, length in enumerate(shape) if length > 1] or [0]
    if axes is None:
        has_channels = len(long) > 1 and shape[long[-1]] <= _USUAL_CHANNELS < max(shape)
        own = long[:-1] if has_channels else long
    else:
        named = _checked_axes(axes, len(shape), dims)
        own = [axis for axis in named if axis in long] or named[:1]
    if len(own) > _MOST_AXES:
        raise InputError(
            f"The field has shape {shape}, and at most {_MOST_AXES} axes can have neighbours. Choose them with "
            "--axes (axes=). The others are then coded side by side."
        )
    others = [axis for axis in range(len(shape)) if axis not in own]
    channels = others
    if math.prod(shape[axis] for axis in others) > _MOST_CHANNELS:
        channels = [axis for axis in others[-1:] if shape[axis] <= _USUAL_CHANNELS]
    stacked = tuple(axis for axis in others if axis not in channels)
    return FieldLayout(shape, channels=tuple(channels), stacked=stacked, axes=tuple(own))


def _checked_axes(axes: Any, count: int, dims: tuple[Any, ...]) -> list[int]:
    given = list(axes) if np.iterable(axes) and not isinstance(axes, str) else [axes]
    numbers = [dims.index(axis) if isinstance(axis, str) and axis in dims else axis for axis in given]
    valid = all(isinstance(axis, int | np.integer) and -count <= axis < count for axis in numbers)
    if not (numbers and valid and len({axis % count for axis in numbers}) == len(numbers)):
        names = f", or names among {dims}" if dims else ""
        raise InputError(f"axes is {axes!r}. Give different numbers from 0 to {count - 1}{names}.")
    return sorted(int(axis) % count for axis in numbers)
