"""Read users' files as the commands do. What was read is told to the logger `largecommot.notes`."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from largecommot.base.errors import InputError
from largecommot.base.labels import Labelled
from largecommot.base.log import NOTES
from largecommot.base.storage import PathLike
from largecommot.core.sources.blocks import Block, Blocks
from largecommot.io import joint
from largecommot.io.inputs import Loaded, read_matrix, read_samples, read_weights
from largecommot.io.options import KEYWORDS, FileOptions, file_options
from largecommot.io.selection import Selection, parse_block

Columns = str | int | Iterable[str | int] | None


def column_text(columns: Columns) -> str | None:
    if columns is None or isinstance(columns, str):
        return columns
    return ",".join(map(str, columns)) if isinstance(columns, Iterable) else str(columns)


def read(
    path: PathLike,
    *,
    key: str | None = None,
    columns: Columns = None,
    flatten: bool = False,
    block: Block | str | None = None,
    role: str = "samples",
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    skip_rows: int = 0,
    row_labels: bool | None = None,
    hash_labels: bool | None = None,
    skip_missing: bool = False,
    dtype: Any = None,
    shape: Any = None,
    labels: bool = False,
) -> Any:
    """Return the array that a command would read from a file.

    The format is told from the content: see docs/reference/files.md. Nothing is unpickled.

    Parameters
    ----------
    path : path_like
        A file, a Zarr store, or a folder of pictures or of safetensors.
    key : str, optional
        The array or the sheet to use, in a file that holds several.
    columns : str, int or a list of them, optional
        The columns to use, by name or by number from 0.
    flatten : bool
        Take every entry as one sample.
    block : int or tuple of int, optional
        Cut a signal, picture or tensor into vectors, as `cut_blocks` does.
    role : {"samples", "weights", "matrix"}
        What the numbers are for. Weights are one vector. A matrix may be sparse, and may hold inf.
    delimiter, decimal, header, skip_rows
        For text that is ambiguous: the character between fields, "point" or "comma", whether the first row is a header,
        and how many lines to ignore at the top.
    row_labels, hash_labels : bool, optional
        Whether a first column of numbers labels the rows, and whether lines that start with # are rows.
    skip_missing : bool
        Leave out the samples that have NaN, and count them. A fill value that the file declares needs no flag.
    dtype, shape : optional
        For raw numbers with no header: their type, and their lengths with the slowest axis first.
    labels : bool
        Return weights or a matrix as `Labelled`, with the labels that the file has.

    Returns
    -------
    ndarray or sparse array
        Samples have shape (n,) if there is one column, and else (n, k). A large file is mapped, and cannot be written.

    Examples
    --------
    >>> import tempfile
    >>> from pathlib import Path
    >>> import largecommot as lc
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = Path(folder, "volts.csv").write_text("time;volts\\n0;1,5\\n1;2,25\\n")
    ...     lc.read(f"{folder}/volts.csv", columns="volts")
    array([1.5 , 2.25])
    """
    given = dict(locals())
    text = FileOptions(**{name: given[name] for name in KEYWORDS})
    selection = Selection(key=key, columns=column_text(columns), flatten=flatten, block=parse_block(block))
    if role == "samples":
        loaded = read_samples(Path(path), selection, text)
    elif role == "weights" and block is None:
        needed = "it must hold one number for each letter or input. Choose a column with --columns."
        loaded = read_weights(Path(path), selection, text, needed)
    elif role == "matrix" and selection == Selection(key=key):
        loaded = read_matrix(
            path=Path(path),
            key=key,
            options=text,
            needed="It must be a matrix, with a row for each letter or input.",
            key_flag="--key",
        )
    else:
        raise InputError(f"role is {role!r}. Use 'samples', 'weights' without a block, or 'matrix' with at most a key.")
    NOTES.info("%s", loaded.report)
    if labels and role != "samples":
        return loaded.labelled
    return loaded.values[:, 0] if role == "samples" and loaded.values.shape[1] == 1 else loaded.values


def read_blocks(
    path: PathLike,
    *,
    block: Block | str | None = None,
    key: str | None = None,
    columns: Columns = None,
    flatten: bool = False,
    **text: Any,
) -> Blocks:
    """Return the samples that `read` returns, as rows, with the regions that `estimate` takes as `groups`.

    Parameters
    ----------
    path, block, key, columns, flatten, **text
        As in `read`.

    Returns
    -------
    Blocks
        Its `groups` is None for a table, whose rows have no neighbours.

    Examples
    --------
    >>> import tempfile
    >>> import numpy as np
    >>> import largecommot as lc
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.save(f"{folder}/picture.npy", np.ones((16, 16)))
    ...     lc.read_blocks(f"{folder}/picture.npy", block=(8, 8)).samples.shape
    (4, 64)
    """
    selection = Selection(key=key, columns=column_text(columns), flatten=flatten, block=parse_block(block))
    loaded = read_samples(Path(path), selection, file_options(text))
    NOTES.info("%s", loaded.report)
    return blocks_of(loaded)


def blocks_of(loaded: Loaded) -> Blocks:
    blocks = Blocks(loaded.values, loaded.groups)  # type: ignore[arg-type]
    vars(blocks).update(loaded.media)
    return blocks


def read_joint(
    path: PathLike,
    *,
    pairs: bool | None = None,
    key: str | None = None,
    columns: Columns = None,
    weights_column: str | None = None,
    **text: Any,
) -> Labelled:
    """Read a joint table for `bottleneck`, or count one from two columns of paired labels.

    Parameters
    ----------
    path, key, **text
        As in `read`.
    pairs : bool, optional
        Whether the rows are pairs of labels. By default the file must show it.
    columns : list, optional
        The two columns of labels, X and then Y.
    weights_column : str, optional
        The column that counts each pair.

    Returns
    -------
    Labelled
        The counts, with the labels of X and of Y.

    Examples
    --------
    >>> import tempfile
    >>> from pathlib import Path
    >>> import largecommot as lc
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = Path(folder, "days.csv").write_text(",wet,dry\\ncloud,7,1\\nsun,0,8\\n")
    ...     lc.read_joint(f"{folder}/days.csv").labels
    (('cloud', 'sun'), ('wet', 'dry'))
    """
    selection = Selection(key=key, columns=column_text(columns), weights_column=weights_column)
    found = joint.joint_table(Path(path), selection, pairs, file_options(text))
    NOTES.info("%s", found.report)
    return Labelled(found.counts, (tuple(found.x_labels), tuple(found.y_labels)))
