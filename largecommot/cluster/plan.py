"""Which requests of a sweep are done, running and still to come."""

from collections import deque
from collections.abc import Iterable
from typing import Any


class Plan:
    """A fixed list of requests, handed out in order. `results` holds what is done, by key, and `running` the rest."""

    # Whether `left` is only an estimate.
    open_ended = False

    def __init__(self, requests: Iterable[Any]) -> None:
        self.requests = list(requests)
        self.results: dict[str, Any] = {}
        self.running: dict[str, Any] = {}
        self._queue = deque({request.key: request for request in self.requests}.values())

    def resume(self, stored: list[Any]) -> None:
        wanted = {request.key for request in self.requests}
        self.results = {result.request.key: result for result in stored if result.request.key in wanted}
        self._queue = deque(request for request in self._queue if request.key not in self.results)

    @property
    def left(self) -> int:
        return len(self._queue) + len(self.running)

    def take(self) -> Any:
        """Hand out the next request, or None if there is none until a running one returns."""
        request = self._queue.popleft() if self._queue else self._refinement()
        if request is not None:
            self.running[request.key] = request
        return request

    @property
    def queued(self) -> int:
        """How many requests can be handed out whatever the running ones return."""
        return len(self._queue)

    def put_back(self) -> None:
        self._queue.extendleft(reversed(self.running.values()))
        self.running.clear()

    def _refinement(self) -> Any:
        return None

    def record(self, result: Any) -> None:
        key = result.request.key
        self.results[key] = result
        self.running.pop(key, None)

    def rows(self) -> list[Any]:
        return [self.results[request.key] for request in self.requests if request.key in self.results]
