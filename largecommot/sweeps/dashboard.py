"""A page on Dask's dashboard that shows a sweep filling in. The sweep runs whether or not it can be added."""

import contextlib
import math
from collections import Counter
from collections.abc import Callable
from importlib import resources
from typing import Any

import numpy as np

from largecommot.base.display import note
from largecommot.base.tables import NATS_PER_BIT, to_json
from largecommot.curves.envelope import Envelope
from largecommot.solvers.solution import CONVERGED, FAILED
from largecommot.sweeps.plans import Plan

ROUTE = "largecommot"
_MOST_SHOWN = 400


def page_address(client: Any) -> str:
    return f"{client.dashboard_link.removesuffix('status')}{ROUTE}"


def _installer(page: str, route: str) -> Callable[..., None]:
    """Return a function for the scheduler. It is a closure, so it travels by value and needs only Dask there."""

    def install(dask_scheduler: object) -> None:
        from tornado import web

        scheduler: Any = dask_scheduler
        if getattr(scheduler, "largecommot_page", False):
            return

        class Page(web.RequestHandler):
            def get(self) -> None:
                self.write(page)

        class State(web.RequestHandler):
            def get(self) -> None:
                self.write(scheduler.get_metadata([route], default={}))

        prefix = ""
        for application in scheduler.http_application.applications:
            prefix = getattr(application, "prefix", None) or prefix
        routes: Any = [(f"{prefix}/{route}", Page), (f"{prefix}/{route}.json", State)]
        scheduler.http_application.add_application(web.Application(routes))
        scheduler.largecommot_page = True
        with contextlib.suppress(Exception):
            from distributed.dashboard.scheduler import template_variables

            template_variables["pages"].append(route)

    return install


class Dashboard:
    def __init__(self, client: Any, title: str) -> None:
        self.client, self.title, self.installed = client, title, False
        self.devices: dict[str, str] = {}
        self.counts: Counter[str] = Counter()

    def install(self) -> None:
        try:
            page = resources.files(__package__).joinpath("dashboard.html").read_text(encoding="utf-8")
            self.client.run_on_scheduler(_installer(page, ROUTE))
            self.installed = True
        except Exception as error:
            # The scheduler's web application is one of Dask's internals.
            note(f"The curve's page could not be added to the dashboard ({error!r}). The sweep goes on without it.")

    def count(self, worker: str, device: str) -> None:
        self.counts[worker] += 1
        if device:
            self.devices[worker] = device

    def publish(self, plan: Plan, threads: dict[str, int]) -> None:
        if not self.installed:
            return
        points = list(plan.points.values())
        solved = sorted((point for point in points if point.status != FAILED), key=lambda point: point.distortion)
        # Any subset of the points gives a true band, and a screen has room for only so many.
        shown = [*solved[: -1 : math.ceil(len(solved) / _MOST_SHOWN) or 1], *solved[-1:]]
        state: dict[str, Any] = {
            "title": self.title,
            "done": len(points),
            "left": plan.left,
            "missed": sum(point.status != CONVERGED for point in points),
            "points": [[point.distortion, point.upper / NATS_PER_BIT, point.status] for point in shown],
            "workers": [
                [address, self.devices.get(address, "not yet known"), self.counts[address]] for address in threads
            ],
            "band": [],
        }
        if shown:
            band = Envelope(*np.array([(point.distortion, point.lower, point.upper, point.slope) for point in shown]).T)
            low, high = band.distortion[[0, -1]]
            state["logarithmic"] = bool(low > 0 and high > 50 * low)
            at = np.union1d((np.geomspace if state["logarithmic"] else np.linspace)(low, high, 300), band.distortion)
            state["band"] = np.c_[at, band.lower_at(at) / NATS_PER_BIT, band.upper_at(at) / NATS_PER_BIT].tolist()
        self.client.set_metadata([ROUTE], to_json(state))
