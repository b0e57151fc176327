"""A page on Dask's dashboard that shows a sweep filling in. The sweep runs whether or not it can be added."""

import contextlib
from collections import Counter
from collections.abc import Callable
from importlib import resources
from typing import Any

from largecommot.base.bounds import FAILED, ITERATION_LIMIT, STALLED
from largecommot.base.display import note
from largecommot.base.documents import to_json
from largecommot.sweeps.plan import Plan
from largecommot.sweeps.task import Task

ROUTE = "largecommot"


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
    def __init__(self, client: Any, task: Task) -> None:
        self.client = client
        self.task = task
        self.title = task.subject()["description"]
        self.installed = False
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

    def count(self, worker: str, device: str, results: int) -> None:
        self.counts[worker] += results
        if device:
            self.devices[worker] = device

    def publish(self, plan: Plan, threads: dict[str, int]) -> None:
        if not self.installed:
            return
        results = list(plan.results.values())
        state: dict[str, Any] = {
            "title": self.title,
            "plural": self.task.plural,
            "done": len(results),
            "left": plan.left,
            "missed": sum(result.status in (FAILED, ITERATION_LIMIT, STALLED) for result in results),
            "workers": [
                [address, self.devices.get(address, "not yet known"), self.counts[address]] for address in threads
            ],
            "points": [],
            "band": [],
        }
        self.client.set_metadata([ROUTE], to_json(state | self.task.picture(results)))
