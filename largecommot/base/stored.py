"""The fixed names under which files and pickles know our classes. A class may then move, or be renamed.

Every pickle calls one function, `largecommot._restore`, with a name and a version. The attributes of a stored class are
its format. If they change, raise its version, and upgrade the old state in `migrations`.
"""

import contextlib
import copyreg
import pkgutil
from collections.abc import Callable
from functools import cache
from importlib import import_module
from typing import Any, TypeVar

Class = TypeVar("Class", bound=type)

_CLASSES: dict[str, type] = {}
_NAMES: dict[type, tuple[str, int]] = {}


def stored(name: str, version: int = 1) -> Callable[[Class], Class]:
    """Give a class the name by which pickles and files know it, for good."""

    def register(kind: Class) -> Class:
        _CLASSES[name] = kind
        _NAMES[kind] = name, version
        kind.__reduce_ex__ = _reduced  # type: ignore[assignment, method-assign]
        return kind

    return register


def stored_class(name: str, home: str = "") -> Any:
    """Return the class of this name, or raise KeyError. `home` is where it lived when it was stored."""
    if name not in _CLASSES and home:
        with contextlib.suppress(ImportError):
            import_module(home)
    if name not in _CLASSES:
        _import_every_class()
    return _CLASSES[name]


@cache
def _import_every_class() -> None:
    """A class is known once its module is imported. Modules import their heavy libraries only when they use them."""
    for folder in ("core", "applications"):
        package = import_module(f"largecommot.{folder}")
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            import_module(module.name)


def _reduced(value: Any, protocol: int) -> tuple[Any, ...]:
    reduced: Any = object.__reduce_ex__(value, max(protocol, 2))
    function, arguments, *state = reduced
    if type(value) not in _NAMES:
        # A user's own subclass is found by its module, as usual.
        return function, arguments, *state
    # The arguments of an exception come without its class.
    own = arguments[1:] if function is copyreg.__newobj__ else arguments  # type: ignore[attr-defined]
    return _restore, (*_NAMES[type(value)], type(value).__module__, own), *state


def _restore(name: str, version: int, home: str, arguments: tuple[Any, ...]) -> Any:
    kind = stored_class(name, home)
    if version > _NAMES[kind][1]:
        raise ValueError(f"This {name} was pickled by a later release of largecommot. Upgrade it.")
    return kind.__new__(kind, *arguments)


_restore.__module__ = "largecommot"
