"""Which question a file asks when no flag says. That follows from the kind of input, and never from its values."""

from pathlib import Path

import numpy as np

from largecommot.base.checks import ROW_ROUNDING
from largecommot.base.errors import InputError
from largecommot.base.storage import PathLike
from largecommot.io.formats.arrays import file_format
from largecommot.io.inputs import array_entry
from largecommot.io.options import FileOptions
from largecommot.io.questions.flags import GRID, NOT_OF_A_FIELD, SourceFlags
from largecommot.io.selection import Selection

# Above so many columns no grid holds the samples.
MOST_COLUMNS = 3


def field_kind(path: Path, selection: Selection, options: FileOptions) -> str:
    """Return what the input is, if its values have neighbours, and else the empty string."""
    if (kind := file_format(path, options)) in ("picture", "sound"):
        return f"a {kind}"
    entry = array_entry(path, selection, options)
    shape = entry.shape if entry is not None else options.shape or ()
    # Programs save a vector with further axes of length 1. Chosen columns are those of a table.
    if sum(length != 1 for length in shape) < 2 or selection.columns is not None:
        return ""
    if len(shape) > 2:
        return f"an array of {len(shape)} axes"
    return "a variable with named dimensions" if entry is not None and entry.has_dimensions else ""


def may_be_field(flags: SourceFlags) -> bool:
    """Say whether no flag asks for what only independent samples have."""
    return flags.names_metric("squared") and not flags.limits and not flags.given(*GRID, *NOT_OF_A_FIELD, "outputs")


def flattens(path: Path, selection: Selection, options: FileOptions) -> bool:
    """Say whether a field's values are its samples one by one. Pixels, frames and short rows stay whole."""
    if selection.block is not None or selection.weights_column is not None:
        return False
    if field_kind(path, selection, options) in ("", "a picture", "a sound"):
        return False
    entry = array_entry(path, selection, options)
    return entry is None or len(entry.shape) > 2 or entry.shape[1] > MOST_COLUMNS


def require_unambiguous(name: str, values: np.ndarray, flags: SourceFlags) -> None:
    """Refuse a table that may be the transitions of a chain, unless a flag shows that it holds samples."""
    if flags.given(*NOT_OF_A_FIELD, "cells", "bounds", "columns") or not 1 < len(values) == values.shape[1]:
        return
    if values.min() >= 0 and np.abs(values.sum(axis=1, dtype=float) - 1).max() <= ROW_ROUNDING:
        raise InputError(
            f"{name} is square, and each of its rows sums to 1. If it holds the transitions of a Markov chain, add "
            "--markov. If each row is a sample, add --independent."
        )


def refuse_former_default(checkpoint: PathLike | None, path: Path, selection: Selection, options: FileOptions) -> None:
    """Refuse the checkpoint of a curve that took these data as independent, before any count is added to it."""
    if checkpoint is None:
        return
    from largecommot.cluster.checkpoint import refusal, stored_curve

    stored = stored_curve(checkpoint)
    description = str(stored.get("description", ""))
    if "value_bits" in stored or not description.startswith(path.name or path.resolve().name):
        return
    flags = "--independent" + " --grid" * (not stored.get("usual_tol_nats") and "refined" not in description)
    if flattens(path, selection, options) and stored.get("dimensions", 1) > 1:
        flags += f" --block {stored['dimensions']}"
    raise refusal(checkpoint, f"holds a curve of independent samples ({description})", f"It resumes under {flags}.")
