"""Which requests of a sweep are done, running and still to come."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

from largecommot.cluster.runs import Runs


class Plan:
    """A fixed list of requests. `results` holds what is done, by key, and `running` and `waiting` the rest."""

    # Whether `left` is only an estimate.
    open_ended = False
    # How many of the results came from a checkpoint.
    resumed = 0

    def __init__(self, requests: Iterable[Any]) -> None:
        self.requests = list(requests)
        self.results: dict[str, Any] = {}
        self.running: dict[str, Any] = {}
        # What the task returned beside its results, by key.
        self.extras: dict[str, Any] = {}
        self._enqueue(self.requests)

    def _enqueue(self, requests: Iterable[Any]) -> None:
        """Replace the requests that wait by those of these that have no result yet."""
        self.waiting = Runs(
            [{request.key: request for request in requests if request.key not in self.results}.values()]
        )

    def resume(self, stored: list[Any]) -> None:
        wanted = {request.key for request in self.requests}
        self.results = {result.request.key: result for result in stored if result.request.key in wanted}
        self._enqueue(self.requests)

    @property
    def left(self) -> int:
        return len(self.waiting) + len(self.running)

    def take(self, walker: Hashable = None) -> Any:
        """Hand out the next request, or None if there is none until a running one returns."""
        request = self.waiting.take(walker) if self.waiting else self._refinement()
        if request is not None:
            self.running[request.key] = request
        return request

    @property
    def queued(self) -> int:
        """How many requests can be handed out whatever the running ones return."""
        return len(self.waiting)

    def keep_walkers(self, walkers: Mapping[Any, int]) -> None:
        """Take the names of those who will ask from now on, each with its number of threads."""
        self.waiting.keep_walkers(walkers)

    def picture(self) -> dict[str, Any]:
        """Return what the dashboard's page shows of the plan itself."""
        return {}

    def put_back(self) -> None:
        self.waiting.put_back(self.running.values())
        self.running.clear()

    def _refinement(self) -> Any:
        return None

    def record(self, result: Any) -> None:
        key = result.request.key
        self.results[key] = result
        self.running.pop(key, None)

    def rows(self) -> list[Any]:
        return [self.results[request.key] for request in self.requests if request.key in self.results]
