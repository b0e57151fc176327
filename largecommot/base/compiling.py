"""Compile the few small loops with Numba. Only large problems import this, as Numba takes half a second to load."""

import contextlib
from collections.abc import Callable
from functools import cache
from typing import Any

import numba
from numba.core import event

from largecommot.base.log import NOTES


@cache
def _announce() -> None:
    NOTES.info("Compiling the solver's inner loops. That takes some seconds, once for this install.")


class _Announcer(event.Listener):
    def on_start(self, started: Any) -> None:
        _announce()

    def on_end(self, ended: Any) -> None:
        pass


def compiled(signature: str) -> Callable[[Callable[..., Any]], Any]:
    """Compile a function for these types when it is defined, unless Numba has kept it from an earlier run.

    Sums may be reordered. That is safe because compiled code only guides a search, and computes no bound.
    """

    def compile_now(function: Callable[..., Any]) -> Any:
        loop: Any = numba.njit(nogil=True, fastmath={"reassoc", "contract"}, error_model="numpy")(function)
        # Numba raises this if it can write neither beside the package nor in the home folder.
        with contextlib.suppress(RuntimeError):
            loop.enable_caching()
        with event.install_listener("numba:compile", _Announcer()):
            loop.compile(signature)
        loop.disable_compile()
        return loop

    return compile_now
