"""Write a solution's vectors and its channel for use elsewhere."""

import json
from typing import Any

import numpy as np
from scipy import sparse

from largecommot.base.errors import TooLargeError
from largecommot.base.storage import PathLike, atomic_write, checked_suffix
from largecommot.base.tables import to_json
from largecommot.curves.curve import Curve
from largecommot.geometry.pairs import require_pairs
from largecommot.solvers.solution import Solution

SOLUTION_SUFFIXES = (".npz", ".mat", ".json", ".csv")
_MOST_JSON_ENTRIES = 2_000_000
_SAMPLED_ROWS = 32


def _channel(solution: Solution, most_entries: float) -> sparse.csr_array:
    rows = solution.problem.shape[0]
    sample = solution.channel(slice(None, None, max(1, rows // _SAMPLED_ROWS)))
    entries = sample.nnz / sample.shape[0] * rows
    if entries > most_entries:
        raise TooLargeError(f"It has about {entries:.2g} entries, too many for JSON. Write .npz instead.")
    require_pairs(2 * entries)
    return solution.channel()


def save_solution(path: PathLike, solution: Solution, curve: Curve) -> str | None:
    """Write .npz, .mat or .json. `curve` holds the one point. Return why the channel was left out, if it was."""
    suffix, problem = checked_suffix(path, SOLUTION_SUFFIXES[:3]), solution.problem
    vectors: dict[str, Any] = {"marginal": solution.marginal, "log_phi": solution.log_phi, "weights": problem.weights}
    if problem.metric != "matrix":
        vectors |= {"source_points": problem.source_points(), "reproduction_points": problem.reproduction_points()}
    scalars = {name: column[0] for unit in ("bits", "nats") for name, column in curve.table(unit).items()}
    channel, omitted = None, None
    try:
        channel = _channel(solution, _MOST_JSON_ENTRIES if suffix == ".json" else np.inf)
    except TooLargeError as error:
        omitted = f"The channel is left out of {path}; the marginal and the slope define it. {error}"
    parts: dict[str, Any] = {}
    if channel is not None:
        parts = {"data": channel.data, "indices": channel.indices, "indptr": channel.indptr}
        parts |= {"shape": np.array(channel.shape), "format": np.array("csr")}
    with atomic_write(path) as stream:
        if suffix == ".npz":
            # With these names, scipy.sparse.load_npz reads the channel from the same file.
            np.savez(stream, **scalars, **vectors, **parts)
        elif suffix == ".mat":
            from scipy import io

            io.savemat(stream, scalars | vectors | ({} if channel is None else {"channel": channel}), oned_as="column")
        else:
            document = curve.to_document() | to_json(scalars) | {name: part.tolist() for name, part in vectors.items()}
            document["channel"] = {name: part.tolist() for name, part in parts.items()} or None
            stream.write(json.dumps(document, allow_nan=False).encode() + b"\n")
    return omitted
