"""Problems from a file of values: independent samples, or a field."""

import math
from pathlib import Path
from typing import Any

from largecommot.base.log import NOTES
from largecommot.base.tables import NATS_PER_BIT
from largecommot.cluster.chunked_arrays import Lazy
from largecommot.cluster.reading import Reading
from largecommot.core.sources.dependence import Dependence, dependence_in_chunks, dependence_of_neighbours
from largecommot.core.sources.problem import Problem, named
from largecommot.io.fields import read_field
from largecommot.io.inputs import Loaded
from largecommot.io.options import FileOptions
from largecommot.io.selection import Selection

# The rate at which the note on dependence gives its figure. Weights and pictures are often coded near it.
_USUAL_RATE = 3 * NATS_PER_BIT


def from_loaded(samples: Loaded, settings: dict[str, Any], continuous: bool) -> Problem:
    build = Problem.continuous if continuous else Problem.from_samples
    problem = build(samples.values, weights=samples.weights, **settings)
    NOTES.info("%s", samples.report)
    if samples.unflattened is not None:
        _tell_of(dependence_of_neighbours(samples.unflattened, _USUAL_RATE))
    return named(problem, f"{samples.name}, {problem.origin.name}", samples.media)


def from_chunks(array: Lazy, selection: Selection, text: FileOptions, settings: dict[str, Any]) -> Problem:
    flatten = selection.flatten or (math.prod(array.shape) == max(array.shape) and selection.columns is None)
    problem = Problem.from_samples(array, flatten=flatten, skip_missing=text.skip_missing, **settings)
    NOTES.info("Read %s in chunks: shape %s, %s.", array.name, array.shape, problem.origin.name)
    if flatten:
        _tell_of(dependence_in_chunks(array, _USUAL_RATE))
    return named(problem, f"{array.name}, {problem.origin.name}")


def _tell_of(dependence: Dependence) -> None:
    if saving := dependence.message():
        NOTES.info("Note: The bound takes the entries as independent, and a code can beat it: at 3 bits, %s.", saving)


def from_field(path: Path, selection: Selection, text: FileOptions, axes: Any, reading: Reading) -> Problem:
    found = read_field(path, selection, text, reading)
    problem = Problem.from_field(
        found.array,
        axes=found.axes if axes is None else axes,
        skip_missing=text.skip_missing or found.declares_missing,
    )
    NOTES.info("Read %s: %s.", found.array.name, "; ".join([problem.origin.name, *found.notes]))
    return named(problem, f"{found.array.name}, {problem.origin.name}", found.media)
