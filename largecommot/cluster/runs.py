"""Hand out requests in runs of neighbours, so that each worker can start one from its last.

Two workers walk a stretch from its two ends until they meet. That balances them however uneven the work is, and costs
each only one start from nothing.
"""

from collections import deque
from collections.abc import Collection, Hashable, Iterable
from typing import Any, NamedTuple


class _Place(NamedTuple):
    stretch: deque[Any]
    from_back: bool


class Runs:
    """The requests that wait. Each of the `stretches` has neighbours in order. A walker is any name for who asks."""

    def __init__(self, stretches: Iterable[Iterable[Any]]) -> None:
        self._unvisited = deque(stretch for stretch in map(deque, stretches) if stretch)
        self._places: dict[Hashable, _Place] = {}
        self._count = sum(map(len, self._unvisited))

    def __len__(self) -> int:
        return self._count

    def take(self, walker: Hashable = None) -> Any:
        """Return the request next to this walker's last, or else the first of a new run. There must be one left."""
        place = self._places.get(walker)
        if place is None or not place.stretch:
            place = self._places[walker] = self._new_place()
        self._count -= 1
        return place.stretch.pop() if place.from_back else place.stretch.popleft()

    def _new_place(self) -> _Place:
        if self._unvisited:
            return _Place(self._unvisited.popleft(), from_back=False)
        walkers: dict[int, list[Hashable]] = {}
        for walker, place in self._places.items():
            walkers.setdefault(id(place.stretch), []).append(walker)
        slowest = max(walkers.values(), key=lambda team: len(self._places[team[0]].stretch) / len(team))
        stretch, from_back = self._places[slowest[0]]
        if len(slowest) == 1:
            return _Place(stretch, not from_back)
        # Both ends are taken. The walker at the back keeps a third, and the new one joins the other on the rest.
        third = deque(reversed([stretch.pop() for _ in range(len(stretch) // 3)]))
        self._places[slowest[0] if from_back else slowest[1]] = _Place(third, from_back=True)
        return _Place(stretch, from_back=True)

    def keep_walkers(self, walkers: Collection[Hashable]) -> None:
        """Forget all others, and offer again what they alone were on."""
        for walker in self._places.keys() - walkers:
            stretch = self._places.pop(walker).stretch
            if stretch and all(place.stretch is not stretch for place in self._places.values()):
                self._unvisited.appendleft(stretch)

    def put_back(self, requests: Collection[Any]) -> None:
        """Return the last requests that the only walker took."""
        place = self._places.get(None) or _Place(deque(), from_back=False)
        place.stretch.extendleft(reversed(list(requests)))
        self._places[None] = place
        self._count += len(requests)
        self.keep_walkers(())
