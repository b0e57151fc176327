"""Many sources: several files, the columns of a table, or the arrays of a file. Each is built when it is asked for."""

import hashlib
import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

from scipy import sparse

from largecommot.base.errors import InputError
from largecommot.base.log import NOTES
from largecommot.base.storage import PathLike
from largecommot.cluster.reading import Reading
from largecommot.core.sources.problem import Problem, named
from largecommot.io.entries import readable
from largecommot.io.formats.arrays import file_format, list_arrays
from largecommot.io.formats.media import media_pages
from largecommot.io.inputs import open_file, short_name
from largecommot.io.questions.problems import SourceReader, reader_of
from largecommot.io.questions.sources import names_a_file, parse_distribution
from largecommot.io.selection import choose_columns
from largecommot.io.tables.sheets import sheet_names
from largecommot.io.tables.table import Table

# A stated limit.
MOST_SOURCES = 100_000

Build = Callable[[], Problem]


class _OnDemand(Mapping[str, Problem]):
    """A source that cannot be built raises its `InputError` when it is looked up."""

    def __init__(self, builds: dict[str, Build]) -> None:
        self._builds = builds
        self._built = lru_cache(maxsize=1)(lambda name: builds[name]())

    def __getitem__(self, name: str) -> Problem:
        return self._built(name)

    def __contains__(self, name: object) -> bool:
        return name in self._builds

    def __iter__(self) -> Iterator[str]:
        return iter(self._builds)

    def __len__(self) -> int:
        return len(self._builds)

    def __repr__(self) -> str:
        return f"<{len(self):,} sources, each built when it is looked up>"


def read_problems(
    sources: PathLike | Iterable[PathLike], *, each: str | None = None, **flags: Any
) -> Mapping[str, Problem]:
    """Return the sources that a command would take for these files, by name, for `sweep_many` or `allocate`.

    Each problem is built when it is looked up, and is not kept.

    Parameters
    ----------
    sources : path_like, or a list of them
        Files, or names of distributions, as in `read_problem`.
    each : {"column", "key"}, optional
        Make a source of every column or channel, or of every array or sheet. Columns of text are left out, and
        `columns` chooses among the rest. By default each file is one source.
    **flags
        As in `read_problem`. They apply to every source.

    Returns
    -------
    mapping of str to Problem

    Examples
    --------
    >>> import tempfile
    >>> from pathlib import Path
    >>> import largecommot as lc
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = Path(folder, "bands.csv").write_text("low,high\\n1,5\\n2,7\\n4,6\\n")
    ...     list(lc.read_problems(f"{folder}/bands.csv", each="column"))
    ['low', 'high']
    """
    given = [os.fspath(source) for source in ([sources] if isinstance(sources, str | os.PathLike) else sources)]
    if each not in _SPLITS:
        raise InputError(f"--each is {each!r}. Use column or key.")
    if not given:
        raise InputError("There are no sources. Give at least one.")
    builds: list[tuple[str, Build]] = []
    for source, label in zip(given, _file_labels(given), strict=True):
        reader = reader_of(source, **flags)
        _require_present(reader, each)
        for name, own in _SPLITS[each](reader):
            whole = label if not name else name if len(given) == 1 else f"{label}: {name}"
            builds.append((whole, partial(_built, own, whole)))
    if len(builds) > MOST_SOURCES:
        raise InputError(
            f"That makes {len(builds):,} sources, and a job has at most {MOST_SOURCES:,}. Is the table transposed?"
        )
    NOTES.info("There are %s sources.", f"{len(builds):,}")
    return _OnDemand(dict(zip(_distinct([name for name, _ in builds]), (build for _, build in builds), strict=True)))


def _require_present(reader: SourceReader, each: str | None) -> None:
    """A slip in a name should stop the job at once, and not leave a failed row at its end."""
    if names_a_file(reader.source):
        with readable(reader.path):
            reader.path.stat()
    else:
        parse_distribution(reader.source)
        if each is not None:
            raise InputError(f"--each has no meaning for the distribution {reader.source}. Leave it out.")


def _file_labels(sources: list[str]) -> list[str]:
    names = [short_name(Path(source)) if names_a_file(source) else source for source in sources]
    return names if len(set(names)) == len(set(sources)) else sources


def _distinct(names: list[str]) -> list[str]:
    """Number the repeats of a name."""
    taken = set(names)
    seen: Counter[str] = Counter()
    distinct = []
    for name in names:
        seen[name] += 1
        own = name if seen[name] == 1 else f"{name} ({seen[name]})"
        while seen[name] > 1 and own in taken:
            own += "'"
        taken.add(own)
        distinct.append(own)
    return distinct


def _built(reader: SourceReader, name: str) -> Problem:
    selection = reader.selection
    is_column = isinstance(selection.columns, tuple)
    table = selection.opened and selection.opened[0]
    if isinstance(table, Table) and isinstance(selection.columns, tuple) and table.is_blank(selection.columns[0]):
        raise InputError(f"The column is empty in {reader.path}. Fill it, or leave it out with --columns.")
    problem = reader.with_reading(_own_reading(reader.reading, name)).read()
    assert isinstance(problem, Problem)
    return named(problem, f"column {name} of {problem.origin.name}") if is_column else problem


def _own_reading(reading: Reading, name: str) -> Reading:
    """The counts of each store have a folder of their own within the checkpoint."""
    if reading.checkpoint is None:
        return reading
    folder = hashlib.sha256(name.encode(errors="backslashreplace")).hexdigest()[:16]
    return replace(reading, checkpoint=Path(reading.checkpoint, "sources", folder))


def _keys(reader: SourceReader) -> Iterator[tuple[str, SourceReader]]:
    reader.flags.refuse("with --each key, which takes every array", "key")
    path = reader.path
    if (kind := file_format(path, reader.text)) == "workbook":
        keys = sheet_names(path)
    else:
        keys = [name for name, entry in list_arrays(path, kind).items() if not (entry.refusal or entry.is_secondary)]
    if not any(keys):
        raise InputError(f"{path} has no named arrays of numbers. For the columns of one array, use --each column.")
    for key in keys:
        yield key, reader.with_selection(key=key)


def _columns(reader: SourceReader) -> Iterator[tuple[str, SourceReader]]:
    reader.flags.refuse("with --each column", "flatten", "matrix", "markov", "observation", "side_information")
    path = reader.path
    selection = reader.selection
    if (kind := file_format(path, reader.text)) in ("picture", "sound"):
        pages = media_pages(path, kind, selection._replace(columns=None))
        for channel in choose_columns(str(path), [], pages.pictures[0].shape[2], selection)[0]:
            yield str(channel), reader.with_selection(columns=(channel,))
        return
    options = replace(reader.text, expect="columns", flags=(*reader.text.flags, "--skip-missing"))
    opened = found, _ = open_file(path, selection._replace(columns=None), options)
    names, count = _names_and_count(path, found)
    chosen = choose_columns(str(path), names, count, selection)[0]
    if isinstance(found, Table) and selection.columns is None:
        for column in (texts := [column for column in chosen if found.is_text(column)]):
            NOTES.info("Left out the text column %s.", found.label(column))
        chosen = sorted(set(chosen) - set(texts))
    if not chosen:
        raise InputError(f"{path} has no column of numbers. Check its delimiter and its decimal mark.")
    for column in chosen:
        yield (names and names[column]) or str(column), reader.with_selection(columns=(column,), opened=opened)


def _names_and_count(path: Path, found: Any) -> tuple[list[str], int]:
    if isinstance(found, Table):
        return found.names, len(found.columns)
    if found.dtype.names:
        return list(found.dtype.names), len(found.dtype.names)
    if sparse.issparse(found) or found.ndim > 2:
        raise InputError(
            f"{path} has shape {found.shape}, and no columns of samples. Save it with a column for each source."
        )
    return [], found.shape[1] if found.ndim == 2 else 1


_SPLITS: dict[str | None, Callable[[SourceReader], Iterable[tuple[str, SourceReader]]]] = {
    None: lambda reader: [("", reader)],
    "column": _columns,
    "key": _keys,
}
