"""The one shape of all results: a table, a DataFrame, a file, a plot and a notebook view.

A kind of result names its format, and supplies `_columns` and `_draw`. Its dataclass fields are its JSON.
"""

import dataclasses
import typing
from dataclasses import fields
from typing import Any, ClassVar, Self

import numpy as np

from largecommot.base.bounds import ANSWERS
from largecommot.base.documents import (
    array_from_json,
    from_json,
    labels_from_json,
    load_document,
    save_document,
    to_json,
)
from largecommot.base.errors import InputError
from largecommot.base.figures import PLOT_SUFFIXES, save_figure
from largecommot.base.migrations import upgraded_document
from largecommot.base.storage import PathLike, checked_suffix, require_writable, write_text
from largecommot.base.stored import stored, stored_class
from largecommot.base.tables import csv_text, html_table, nats_per, plain_table
from largecommot.version import __version__

# Every format is at its first version.
FORMAT_VERSION = 1
# Statuses that are an answer, though not all of them are a proof.
_ANSWERS = (*ANSWERS, "estimated_upper_bound", "constant")


class Result:
    """What every result can do.

    Attributes are in nats. Tables, files of tables and plots are in bits, unless you pass ``unit="nats"``. Results are
    frozen, and can be pickled.

    Examples
    --------
    >>> import largecommot as lc
    >>> isinstance(lc.capacity([[0.9, 0.1], [0.1, 0.9]]), lc.Result)
    True
    """

    _format: ClassVar[str]
    _suffixes: ClassVar[tuple[str, ...]] = (".csv", ".json")

    def __init_subclass__(cls, format: str = "") -> None:
        if format:
            cls._format = format
            stored(format, FORMAT_VERSION)(cls)

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()

    @property
    def _title(self) -> str:
        return type(self).__name__

    def _columns(self, unit: str, per_coordinate: bool) -> dict[str, Any]:
        raise NotImplementedError

    def _draw(self, ax: Any, unit: str, per_coordinate: bool) -> None:
        raise NotImplementedError

    def _draw_figure(self, figure: Any, unit: str, per_coordinate: bool) -> None:
        """A result that has more to show on a figure of its own overrides this."""
        self._draw(figure.subplots(), unit, per_coordinate)

    def table(self, unit: str = "bits", per_coordinate: bool = False) -> dict[str, Any]:
        """Return the columns that the command prints, by name.

        Parameters
        ----------
        unit : {"bits", "nats"}
            The unit of rates and slopes. Their columns end in its name.
        per_coordinate : bool
            Divide the rates and distortions of a solution, curve or estimate by the number of coordinates.

        Returns
        -------
        dict
            Sequences of one length.

        Examples
        --------
        >>> import largecommot as lc
        >>> list(lc.capacity([[0.9, 0.1], [0.1, 0.9]]).table())
        ['capacity_bits', 'lower_bits', 'upper_bits', 'status']
        """
        nats_per(unit)
        return self._columns(unit, per_coordinate)

    def to_pandas(self, unit: str = "bits", per_coordinate: bool = False) -> Any:
        """Return `table` as a pandas DataFrame.

        Examples
        --------
        >>> import numpy as np
        >>> import largecommot as lc
        >>> lc.capacity(np.eye(4)).to_pandas()[["capacity_bits", "status"]]
           capacity_bits     status
        0            2.0  converged
        """
        import pandas

        return pandas.DataFrame(self.table(unit, per_coordinate))

    def to_csv(self, unit: str = "bits", per_coordinate: bool = False) -> str:
        """Return `table` as CSV, at full precision. Text that a spreadsheet would run gets a leading apostrophe.

        Examples
        --------
        >>> import numpy as np
        >>> import largecommot as lc
        >>> lc.capacity(np.eye(4)).to_csv().splitlines()[0]
        'capacity_bits,lower_bits,upper_bits,status'
        """
        return csv_text(self.table(unit, per_coordinate))

    def to_text(self, unit: str = "bits", per_coordinate: bool = False) -> str:
        """Return up to 200 rows of `table`, aligned for a terminal. Reasons are long, and are left to `failures`.

        Examples
        --------
        >>> import numpy as np
        >>> import largecommot as lc
        >>> print(lc.capacity(np.eye(4)).to_text())
        capacity_bits  lower_bits  upper_bits     status
                    2           2           2  converged
        """
        table = self.table(unit, per_coordinate)
        return plain_table({name: cells for name, cells in table.items() if name != "reason"}, 200)

    def failures(self, unit: str = "bits") -> list[str]:
        """Return a sentence for each row that missed its tolerance or failed.

        Examples
        --------
        >>> import numpy as np
        >>> import largecommot as lc
        >>> lc.capacity(np.eye(4)).failures()
        []
        """
        table = self.table(unit)
        statuses = table.get("status", ())
        names = table.get("name", ["Not converged"] * len(statuses))
        reasons = table.get("reason", [""] * len(statuses))
        rows = zip(names, statuses, reasons, strict=False)
        return [f"{name} ({status}): {reason}" for name, status, reason in rows if status not in _ANSWERS]

    def remarks(self, unit: str = "bits") -> list[str]:
        """Return the warnings and caveats that the command prints after the table.

        Examples
        --------
        >>> from scipy import stats
        >>> import largecommot as lc
        >>> coarse = lc.Problem.from_distribution(stats.norm(), cells=16)
        >>> lc.solve(coarse, distortion=0.01).remarks()[0][:38]
        'Warning: The grid is coarse for D = 0.'
        """
        return []

    def plot(self, ax: Any = None, *, unit: str = "bits", per_coordinate: bool = False) -> Any:
        """Draw the result with Matplotlib.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made, and some results then add further panels.
        unit, per_coordinate
            As in `table`.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import numpy as np
        >>> import largecommot as lc
        >>> from matplotlib.figure import Figure
        >>> lc.capacity(np.eye(4)).plot(Figure().subplots()).get_ylabel()
        'Probability'
        """
        nats_per(unit)
        if ax is not None:
            self._draw(ax, unit, per_coordinate)
            return ax
        from matplotlib import pyplot

        figure = pyplot.figure(layout="constrained")
        self._draw_figure(figure, unit, per_coordinate)
        return figure.axes[0]

    @classmethod
    def check_path(cls, path: PathLike, *, plot: bool = False) -> None:
        """Raise `InputError` unless `save` could write the numbers, or the plot, there. Ask before long work.

        Examples
        --------
        >>> import largecommot as lc
        >>> lc.Curve.check_path("curve.xls")
        Traceback (most recent call last):
        largecommot.base.errors.InputError: Cannot tell which format to write to curve.xls. End its name in .csv or .json.
        """  # noqa: E501
        checked_suffix(path, PLOT_SUFFIXES if plot else cls._suffixes)
        require_writable(path)

    def save(self, path: PathLike, *, unit: str = "bits", per_coordinate: bool = False) -> None:
        """Write a file, whole or not at all.

        Parameters
        ----------
        path : path_like
            Its ending picks the format. ``.json`` keeps everything, in nats and per sample, and `load` opens it.
            ``.csv`` is the table, and ``.png``, ``.svg`` and ``.pdf`` are the plot.
        unit, per_coordinate
            As in `table`.

        Examples
        --------
        >>> import tempfile
        >>> import numpy as np
        >>> import largecommot as lc
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     lc.capacity(np.eye(4)).save(f"{folder}/best.json")
        ...     lc.load(f"{folder}/best.json").input.round(2)
        array([0.25, 0.25, 0.25, 0.25])
        """
        suffix = checked_suffix(path, self._suffixes + PLOT_SUFFIXES)
        if suffix in PLOT_SUFFIXES:
            save_figure(path, lambda figure: self._draw_figure(figure, unit, per_coordinate))
        elif suffix == ".csv":
            write_text(path, self.to_csv(unit, per_coordinate))
        else:
            self._save_whole(path, suffix)

    def _save_whole(self, path: PathLike, suffix: str) -> None:
        save_document(path, self.to_document())

    def to_document(self) -> dict[str, Any]:
        """Return what `save` writes as JSON. Infinity is "inf" there, and NaN is None.

        Examples
        --------
        >>> import numpy as np
        >>> import largecommot as lc
        >>> lc.capacity(np.eye(4)).to_document()["format"]
        'capacity-point'
        """
        header = {"format": self._format, "format_version": FORMAT_VERSION, "package_version": __version__}
        return header | to_json(self._content())

    def _content(self) -> dict[str, Any]:
        return {name: _encoded(getattr(self, name)) for name in _field_types(type(self))}

    @classmethod
    def _from_content(cls, content: Any) -> Self:
        """Raise one of the errors that `load` catches if the content cannot be used."""
        kinds = _field_types(cls)
        # A field that a later release added has a default, which stands in for it in older files.
        names = [name for name in kinds if name in content or not hasattr(cls, name)]
        return cls(**{name: _decoded(kinds[name], content[name]) for name in names})

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read a result of this class that was saved as JSON. `largecommot.load` opens one of any class.

        Examples
        --------
        >>> import tempfile
        >>> import numpy as np
        >>> import largecommot as lc
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     lc.capacity(np.eye(4)).save(f"{folder}/best.json")
        ...     lc.Capacity.load(f"{folder}/best.json").status
        'converged'
        """
        try:
            return typing.cast(Self, cls._from_document(load_document(path), path))
        except InputError:
            raise
        except (KeyError, TypeError, ValueError, IndexError, AttributeError, OverflowError, RecursionError) as error:
            name = getattr(cls, "_format", "result")
            cause = f"it has no {error}" if isinstance(error, KeyError) else error
            article = "an" if name[0] in "aeiou" else "a"
            raise InputError(
                f"{path} is not {article} {name} saved as JSON ({cause}). Save one as {name}.json."
            ) from None

    @classmethod
    def _from_document(cls, document: Any, path: PathLike = "The result") -> "Result":
        version = int(document["format_version"])
        document = upgraded_document(document)
        name = document["format"]
        try:
            # A solution's file is also a curve of one point.
            kind = cls if (name, getattr(cls, "_format", "")) == ("solution", "curve") else stored_class(name)
        except KeyError:
            kind = object
        if not issubclass(kind, cls):
            raise ValueError(f"its format is {str(name)[:40]!r}")
        if version != FORMAT_VERSION:
            raise InputError(
                f"{path} has format_version {version}, and this release reads {FORMAT_VERSION}. Upgrade it."
            )
        return kind._from_content(document)

    def _repr_html_(self) -> str:
        return html_table(self.table(), self._title, self.remarks())

    def __repr__(self) -> str:
        return f"{self._title}\n{plain_table(self.table())}"


def _field_types(kind: Any) -> dict[str, Any]:
    return {each.name: each.type for each in fields(kind)} if dataclasses.is_dataclass(kind) else kind.__annotations__


def _encoded(value: Any) -> Any:
    if isinstance(value, Result):
        return value.to_document()
    if isinstance(value, list | tuple) and not hasattr(value, "_asdict"):
        return list(map(_encoded, value))
    return value._content() if hasattr(value, "_content") else value._asdict() if hasattr(value, "_asdict") else value


def _decoded(kind: Any, value: Any) -> Any:
    """Rebuild a field from its JSON, by the type that the field declares."""
    if isinstance(value, dict) and "format_version" in value:
        return Result._from_document(value)
    if kind == np.ndarray | None and value is not None:
        return array_from_json(value)
    if typing.get_origin(kind) is list:
        return [_decoded(typing.get_args(kind)[0], item) for item in value]
    if hasattr(kind, "_from_content"):
        return kind._from_content(value)
    if hasattr(kind, "_asdict"):
        return kind(**{name: _decoded(own, value[name]) for name, own in _field_types(kind).items()})
    plain: dict[Any, Any] = {float: from_json, np.ndarray: array_from_json, int: int, str: str, bool: bool}
    return plain.get(kind, labels_from_json)(value)
