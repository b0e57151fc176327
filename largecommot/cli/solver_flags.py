"""The flags that set the solver's options."""

from dataclasses import dataclass
from typing import Annotated, Any

from largecommot.base.checks import positive_number
from largecommot.base.tables import nats_per
from largecommot.cli.flags import SOLVER, Device, flag
from largecommot.solvers.options import Options


@dataclass(frozen=True)
class ToleranceFlags:
    tol: Annotated[
        float | None, flag(SOLVER, "Largest gap between the bounds, in --unit. Default: 1e-6 or 1e-4 nats.")
    ] = None
    max_iter: Annotated[int | None, flag(SOLVER, "Most iterations per point.")] = None
    device: Device = "auto"

    def options(self, unit: str) -> dict[str, Any]:
        """Return the keywords of `solve`, checked."""
        tol = None if self.tol is None else positive_number("--tol", self.tol) * nats_per(unit)
        options: dict[str, Any] = {"tol": tol, "max_iter": self.max_iter, "device": self.device}
        Options(**options)
        return options


@dataclass(frozen=True)
class SolverFlags(ToleranceFlags):
    method: Annotated[str, flag(SOLVER, "auto (default), newton, accelerated, sinkhorn or blahut-arimoto.")] = "auto"

    def options(self, unit: str) -> dict[str, Any]:
        return {"method": Options(self.method.lower()).method} | super().options(unit)
