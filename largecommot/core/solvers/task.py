"""The task of a sweep that solves, and so may need a GPU."""

from largecommot.cluster.task import Task
from largecommot.core.strategies.devices import device_for_pairs


class SolvingTask(Task):
    def check_device(self) -> None:
        device_for_pairs(0, self.device)
