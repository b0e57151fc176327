"""What a unit of squared error in each tensor counts for: read from a file, or measured on the model."""

import math
import os
import warnings
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from largecommot.applications.models.formats import Format
from largecommot.applications.models.importance_files import NamedNumbers, read_named_numbers
from largecommot.applications.models.layouts import TensorLayout
from largecommot.applications.models.model_files import ModelMapping
from largecommot.applications.models.names import gguf_names
from largecommot.applications.models.weights import Weights, globs, suggest
from largecommot.base.checks import as_array, finite_array, first_index, real_number
from largecommot.base.display import Display
from largecommot.base.errors import InputError
from largecommot.base.storage import PathLike
from largecommot.core.distortions.pairs import row_blocks
from largecommot.io.options import FileOptions

# A tensor that the format keeps exactly gets noise of this share of its size, about what 4 bits would add.
_NOISE = 0.1


def read_importance(source: PathLike | Mapping[str, Any], weights: Weights, text: FileOptions) -> dict[str, np.ndarray]:
    """Return, for the weights that the file or mapping names, one number or one for each input.

    Where a tensor's axis of inputs was only assumed, the count of its numbers may settle it.
    """
    path = source if isinstance(source, str | os.PathLike) else "importance"
    if path is not source and not hasattr(source, "items"):
        raise InputError(f"importance is a {type(source).__name__}. Give a path, or a mapping from names to numbers.")
    given: Any = source
    named, is_imatrix = read_named_numbers(Path(path), text) if path is source else NamedNumbers(given)
    entries = weights.tensors.entries
    if is_imatrix:
        named = _from_imatrix(named, weights)
    found: dict[str, np.ndarray] = {}
    seen = set()
    for written, values in named.items():
        # Activations are recorded by module, and the tensor is that module's weight.
        own = written if written in entries else f"{written}.weight"
        if own not in entries:
            raise InputError(f"{path} names {written!r}, which the model lacks. {suggest(str(written), entries)}")
        name = weights.copies.get(own, own)
        if name not in weights.shapes:
            continue
        if own in seen:
            raise InputError(f"{path} gives the importance of {name!r} twice. Remove one.")
        seen.add(own)
        numbers = finite_array(f"{path}: {written}", values).ravel()
        if numbers.min() < 0:
            raise InputError(f"{path}: {written}[{first_index(numbers < 0)}] is negative. Give numbers from 0 up.")
        weights.layouts[name] = _fitted(
            weights.layouts[name], numbers.size, f"{path} has {numbers.size} numbers for {name}"
        )
        # A tied weight does harm in each of its places.
        found[name] = found.get(name, 0) + numbers
    if not any(numbers.any() for numbers in found.values()):
        raise InputError(f"{path} gives none of the chosen tensors an importance above 0. Check its names and --key.")
    return found


def _from_imatrix(named: dict[str, np.ndarray], weights: Weights) -> dict[str, np.ndarray]:
    found = {}
    names = gguf_names(weights.tensors, [*weights.shapes, *weights.copies])
    has_output = any(own.name == "output.weight" for own in names.values())
    for name, (own, expert) in names.items():
        is_output = own == "token_embd.weight" and not has_output and own not in named
        numbers = named.get("output.weight" if is_output else own)
        layout = weights.layouts[weights.copies.get(name, name)]
        if numbers is not None:
            # The older format lists the experts one after another.
            stacked = (expert is not None or len(layout.shape) == 3) and numbers.size % layout.inputs == 0
            found[name] = numbers.reshape(-1, layout.inputs).mean(axis=0) if stacked else numbers
    return found


def _fitted(layout: TensorLayout, count: int, cause: str) -> TensorLayout:
    if count in (1, layout.inputs, layout.row):
        return layout._replace(known=layout.known or layout.shape.count(count) == 1 < count)
    if not layout.known and layout.shape.count(count) == 1:
        return TensorLayout(layout.shape, layout.shape.index(count))
    place = {0: "first", 1: "second", len(layout.shape) - 1 if layout.axis > 1 else -1: "last"}.get(
        layout.axis, "third"
    )
    raise InputError(
        f"{cause}, whose shape is {layout.shape}. Give one number, or one for each input, which is the {place} axis. "
        "If another axis holds the inputs, name it with --input-axis."
    )


def measure_importance(
    tensors: Mapping[str, Any],
    damage: Callable[[dict[str, Any]], Any],
    *,
    format: str = "int4/32",
    keys: str | Iterable[str] | None = None,
    exclude: str | Iterable[str] | None = None,
    input_axes: Mapping[str, int] | None = None,
    progress: bool = False,
) -> dict[str, float]:
    """Measure what a unit of squared error in each weight costs the model.

    Each weight in turn is quantised, and the damage that does is divided by its summed squared error.

    Parameters
    ----------
    tensors : mapping
        The model's arrays by name, such as a PyTorch ``state_dict()``. They are as they were when this returns.
    damage : callable
        It gets all the tensors, with one replaced by an array of the same kind, and returns how much worse the model
        then is. The KL divergence of its outputs from the whole model's serves well, on a few hundred tokens.
    format : str
        The format that perturbs a weight, as in `model_report`.
    keys, exclude, input_axes
        As in `model_report`. Buffers, vectors and second copies of tied weights are left out, as they are there.
    progress : bool
        Show progress on standard error.

    Returns
    -------
    dict
        A number for each weight, which `model_report` takes as `importance`. ``json.dump`` can save it.

    Examples
    --------
    >>> import numpy as np
    >>> import largecommot as lc
    >>> weight = np.random.default_rng(0).normal(size=(8, 32))
    >>> found = lc.measure_importance({"layer": weight}, lambda new: 3 * np.sum((new["layer"] - weight) ** 2))
    >>> round(found["layer"], 6)
    3.0
    """
    if not isinstance(tensors, Mapping) or not callable(damage):
        raise InputError("measure_importance takes a mapping such as model.state_dict(), and then a function.")
    perturbation = Format.named(format)
    weights = Weights(ModelMapping(tensors), globs(keys), globs(exclude), input_axes)
    if weights.scaled:
        raise InputError(
            "These tensors are quantised already. Measure importance on the model that they were made from."
        )
    given = {str(key): key for key in tensors}
    found: dict[str, float] = {}
    with Display(progress) as display:
        for name, layout in weights.layouts.items():
            display.show(f"{len(found)} of {len(weights.shapes)} weights measured", len(found), len(weights.shapes))
            original = tensors[given[name]]
            values = weights(name).copy()
            replacement, error = _perturbed(name, values, original, layout, perturbation)
            tied = [given[own] for own in weights.copies if weights.copies[own] == name]
            try:
                harm = damage({**tensors, **dict.fromkeys([given[name], *tied], replacement)})
            finally:
                # Loading the tensors into a model writes to the memory that its state_dict shares.
                if not np.array_equal(weights(name), values):
                    original[...] = _like(original, values)
            harm = real_number(
                f"The damage with {name} perturbed", harm.item() if getattr(harm, "shape", 0) == (1,) else harm
            )
            if not math.isfinite(harm):
                raise InputError(f"The damage with {name} perturbed is {harm}. Return a finite number.")
            found[name] = harm / error
    if negative := [name for name, value in found.items() if value < 0]:
        warnings.warn(
            f"The damage is negative for {len(negative)} weights, such as {negative[0]}, which get the importance 0. "
            "A KL divergence is never negative, and is less noisy than a change in a loss.",
            stacklevel=2,
        )
    return {name: max(value, 0.0) for name, value in found.items()}


def _perturbed(
    name: str, values: np.ndarray, original: Any, layout: TensorLayout, perturbation: Format
) -> tuple[Any, float]:
    """Return the replacement, and its summed squared error after it is rounded to the original's type."""
    if not np.isfinite(values).all():
        raise InputError(f"{name} holds NaN or infinity. Leave it out with exclude.")
    replacement = _like(original, layout.restored(perturbation.quantised(layout.table(values))))
    error = _squared_distance(as_array(name, replacement), values)
    energy = _squared_distance(values, np.zeros_like(values))
    if error <= 1e-6 * energy:
        noise = np.random.default_rng(0).standard_normal(values.shape, np.float32)
        replacement = _like(original, values + _NOISE * (math.sqrt(energy / values.size) or 0.01) * noise)
        error = _squared_distance(as_array(name, replacement), values)
    return replacement, error


def _squared_distance(one: np.ndarray, other: np.ndarray) -> float:
    one = one.reshape(-1)
    other = other.reshape(-1)
    return sum(
        float(np.square(one[part].astype(float) - other[part]).sum()) for part in row_blocks(len(one), 1, 1 << 16)
    )


def _like(original: Any, values: np.ndarray) -> Any:
    """Return the values in the original's type. PyTorch's tensors make their own, so it need not be imported."""
    if hasattr(original, "new_tensor"):
        return original.new_tensor(values)
    return values.astype(getattr(original, "dtype", values.dtype), copy=False)
