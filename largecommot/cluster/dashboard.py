"""A page on Dask's dashboard that shows a sweep filling in. The sweep runs whether or not it can be added."""

import contextlib
import ipaddress
from collections import Counter
from collections.abc import Callable
from importlib import resources
from typing import Any

from largecommot.base.bounds import FAILED, ITERATION_LIMIT, STALLED
from largecommot.base.display import note
from largecommot.base.documents import to_json
from largecommot.cluster.plan import Plan
from largecommot.cluster.task import Task

ROUTE = "largecommot"


def dashboard_note(client: Any) -> str:
    """Return the links to the dashboard and to our page, and how to reach them from another machine.

    Dask's own link names the host at which the scheduler takes work, even if the dashboard does not listen there.
    """
    from distributed.utils import format_dashboard_link

    # A closure travels by value, so the scheduler needs only Dask.
    def listening(dask_scheduler: Any) -> tuple[str, int, str]:
        import socket

        return dask_scheduler.http_server.address, dask_scheduler.http_server.port, socket.gethostname()

    try:
        address, port, machine = client.run_on_scheduler(listening)
        is_private = ipaddress.ip_address(address).is_loopback
    except Exception:
        # The scheduler's web server is one of Dask's internals.
        is_private = False
    # The link must work as soon as it is printed. If the page cannot be added, the sweep says so.
    with contextlib.suppress(Exception):
        _add_page(client)
    link = client.dashboard_link
    tunnel = ""
    if is_private:
        host = f"[{address}]" if ":" in address else address
        link = format_dashboard_link(host, port)
        tunnel = f"  From another machine, first run: ssh -L {port}:{host}:{port} {machine}"
    return f"Dashboard: {link}  Live curve: {link.removesuffix('status')}{ROUTE}{tunnel}"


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


def _add_page(client: Any) -> None:
    page = resources.files(__package__).joinpath("dashboard.html").read_text(encoding="utf-8")
    client.run_on_scheduler(_installer(page, ROUTE))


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
            _add_page(self.client)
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
        self.client.set_metadata([ROUTE], to_json(state | self.task.picture(results) | plan.picture()))
