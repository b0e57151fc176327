"""The libraries that a plain install leaves out, and the extra that brings each."""

from importlib import import_module
from typing import Any

from largecommot.base.errors import InputError

_OF_MODELS = ("gguf", "ml_dtypes", "safetensors")


def optional(module: str, needed_by: object) -> Any:
    """Import a module, or say how to install it. `needed_by` is a file or a piece of work, for the message."""
    try:
        return import_module(module)
    except ImportError:
        library = module.partition(".")[0]
        extra = "models" if library in _OF_MODELS else "formats"
        raise InputError(
            f'{needed_by} needs {library}, which is not installed. Add the extra: pip install "largecommot[{extra}]".'
        ) from None
