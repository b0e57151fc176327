"""What a solve's kernels may spend: the one place that decides what is stored and what is computed again."""

from dataclasses import dataclass

from largecommot.base.device import CPU, Device
from largecommot.base.resources import fits_in_memory

# The most bytes that a kernel stores to save a quick formula. It is about what the imports take.
LITTLE = 1e8
# The most that it stores to save a slow one. A laptop can spare that.
MUCH = 1e9
# The most that it stores to save a visit to all pairs, if the memory is there.
MOST = 4e9


@dataclass(frozen=True)
class Budget:
    """`error` is the largest relative error that a kernel may declare."""

    device: Device = CPU
    error: float = 1e-12

    @property
    def room(self) -> float:
        """Half of what is free now, so that everything stored so far counts and the vectors still fit."""
        return self.device.free_memory() / 2

    def allows(self, size: float, most: float) -> bool:
        if self.device.is_gpu:
            # A GPU's memory has no other use, and what it does not keep must cross the bus again.
            return size <= self.room
        return size <= most and fits_in_memory(2 * size)

    def blocks_kept(self, entries: float, most: float, most_for_entries: float = 0) -> int:
        """Return 2 to keep a kernel's entries and the distortions behind them, 1 for the entries alone, or 0."""
        return 2 if self.allows(24 * entries, most) else int(self.allows(8 * entries, most_for_entries))
