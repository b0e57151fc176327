"""Open saved results."""

from pathlib import Path
from typing import Any

from largecommot.base.results import Result
from largecommot.base.storage import PathLike
from largecommot.io.saved_tables import read_curve


def load(path: PathLike) -> Any:
    """Open a result that any release saved as JSON, or the CSV of curves or of an estimate.

    Parameters
    ----------
    path : path_like
        A file from `Result.save`, or from a command's ``--out``.

    Returns
    -------
    Result
        Of the class that was saved. A `Solution` has its vectors and its problem, so its bounds can be checked again.
        JSON cannot hold a metric function, so there the problem has only its weights and points.

    Examples
    --------
    >>> import tempfile
    >>> import numpy as np
    >>> import largecommot as lc
    >>> coin = lc.Problem.from_matrix([0.7, 0.3], 1 - np.eye(2))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     lc.solve(coin, distortion=0.1).save(f"{folder}/coin.json")
    ...     lc.load(f"{folder}/coin.json").marginal.round(2)
    array([0.75, 0.25])
    """
    return read_curve(Path(path)) if Path(path).suffix.lower() == ".csv" else Result.load(path)
