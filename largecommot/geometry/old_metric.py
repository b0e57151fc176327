"""The metric in pickles of release b545b26."""

from typing import Any

from largecommot.geometry.metrics import NAMED_METRICS, OwnMetric, Squared


class MetricOfAnyName(Squared):
    """That release had one class for all metrics. An instance becomes the class that its name stands for."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({name: value for name, value in state.items() if name != "name" and value is not None})
        object.__setattr__(self, "__class__", NAMED_METRICS.get(state["name"], OwnMetric))
