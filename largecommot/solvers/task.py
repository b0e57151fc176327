"""The task of a sweep that solves, and so may need a GPU."""

from largecommot.structures.devices import device_for_pairs
from largecommot.sweeps.task import Task


class SolvingTask(Task):
    def check_device(self) -> None:
        device_for_pairs(0, self.device)
