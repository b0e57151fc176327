"""Results as strict, versioned JSON."""

import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

from largecommot.base.errors import InputError
from largecommot.base.resources import require_memory
from largecommot.base.storage import PathLike, write_text
from largecommot.base.tables import to_json
from largecommot.version import __version__

Content = TypeVar("Content")


def save_document(path: PathLike, name: str, version: int, content: Mapping[str, Any]) -> None:
    document = {"format": name, "format_version": version, "package_version": __version__, **content}
    write_text(path, json.dumps(to_json(document), indent=1, allow_nan=False) + "\n")


def load_document(path: PathLike, name: str, version: int, build: Callable[[Any], Content]) -> Content:
    """`build` raises KeyError, TypeError or ValueError for what it cannot use."""
    article = "an" if name[0] in "aeiou" else "a"
    try:
        require_memory(20 * Path(path).stat().st_size, f"Reading {path}", f"Check that it is a saved {name}.")
        document = json.loads(Path(path).read_bytes())
        found = int(document["format_version"])
        # A curve does not name its format.
        if document.get("format", "curve") != name:
            raise ValueError(f"its format is {str(document.get('format', 'curve'))[:40]!r}")
        if found == version:
            return build(document)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except (KeyError, TypeError, ValueError, OverflowError, RecursionError) as error:
        cause = f"it has no {error}" if isinstance(error, KeyError) else error
        raise InputError(
            f"{path} is not {article} {name} saved as JSON ({cause}). Save one with --out {name}.json."
        ) from None
    raise InputError(f"{path} has format_version {found}, and this release reads {version}. Upgrade it.")
