"""Named sources: `laplace:scale=2` is scipy.stats.laplace(scale=2)."""

import difflib
import re
from pathlib import Path
from typing import Any

from largecommot.base.checks import named_numbers
from largecommot.base.errors import InputError
from largecommot.io.formats.arrays import file_format, folder_format

_ALIASES = {"gaussian": "norm", "normal": "norm", "laplacian": "laplace", "exponential": "expon", "binomial": "binom"}


def names_a_file(source: str) -> bool:
    """A folder that happens to be called `uniform` must not hide the distribution."""
    is_name = re.fullmatch(r"\s*[A-Za-z]\w*\s*(:[^/\\]*)?", source) is not None
    try:
        if not is_name or Path(source).is_file():
            return True
        kind = folder_format(Path(source)) if Path(source).is_dir() else ""
    except OSError:
        return False
    # A folder that is named after a distribution may well hold its plots.
    return _ALIASES.get(source.lower(), source.lower()) not in _distributions() if kind == "picture" else bool(kind)


def _distributions() -> dict[str, Any]:
    from scipy import stats

    return {key: item for key, item in vars(stats).items() if isinstance(item, stats.rv_continuous | stats.rv_discrete)}


def holds_text(source: str) -> bool:
    return names_a_file(source) and file_format(Path(source)) in ("text", "json")


def parse_distribution(source: str) -> Any:
    from scipy import stats

    written, _, arguments = source.partition(":")
    name = _ALIASES.get(written.strip().lower(), written.strip().lower())
    known = _distributions()
    if name not in known:
        close = difflib.get_close_matches(name, [*_ALIASES, *known], n=1)
        advice = f"Did you mean {close[0]!r}?" if close else "Give a file, or a name such as gaussian or t:df=3."
        raise InputError(f"{written!r} is no file and no one-dimensional scipy.stats distribution. {advice}")
    family = known[name]
    required = [shape.strip() for shape in (family.shapes or "").split(",") if shape.strip()]
    allowed = [*required, "loc", *(["scale"] if isinstance(family, stats.rv_continuous) else [])]
    parameters = named_numbers(name, arguments, allowed=allowed, required=required)
    try:
        return family(**parameters)
    except (TypeError, ValueError, IndexError, ArithmeticError) as error:
        raise InputError(f"{name} cannot take these parameters ({error}). See scipy.stats.{name}.") from None
