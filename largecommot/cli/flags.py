"""How flags are declared. Those that several commands share are the fields of frozen dataclasses."""

import contextlib
import copy
import dataclasses
import inspect
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperOption

import largecommot as lc
from largecommot.terminal import note

PROBLEM = "Problem"
FILES = "Files"
TARGETS = "Targets"
SOLVER = "Solver"
WHERE = "Where it runs"
OUTPUT = "Output"
_NEVER_REPEATED = dict.fromkeys(("--key", "--matrix-key", "--weights-column"), "Run the command once for each.")
_NEVER_REPEATED |= dict.fromkeys(
    (
        "--axes",
        "--columns",
        "--distortions",
        "--rates",
        "--slopes",
        "--formats",
        "--budgets",
        "--limits",
        "--relevances",
    ),
    "Give one list, with commas.",
)


def flag(panel: str, text: str, *names: str, metavar: str | None = None) -> Any:
    return typer.Option(*names, help=text, rich_help_panel=panel, metavar=metavar, show_default=False)


def repeated_pair(panel: str, text: str, name: str, metavar: str) -> Any:
    """Declare a flag that takes two values each time. Typer has no annotation for that, so `Command` completes it."""
    return typer.Option(name, help=text, rich_help_panel=panel, metavar=metavar, show_default=False, parser=_as_given)


def _as_given(value: Any) -> Any:
    return value


def with_groups(command: Callable[..., int]) -> Callable[..., int]:
    """Show Typer the fields of each parameter that is a dataclass, and give the command the instances."""
    own = inspect.signature(command).parameters
    groups = {name: each.annotation for name, each in own.items() if dataclasses.is_dataclass(each.annotation)}
    members = {name: inspect.signature(group).parameters for name, group in groups.items()}  # type: ignore[arg-type]
    flat = [
        member.replace(kind=member.KEYWORD_ONLY)
        for name, each in own.items()
        for member in (members[name].values() if name in groups else [each])
    ]

    def expanded(**values: Any) -> int:
        built = {name: own[name].annotation(**{key: values.pop(key) for key in members[name]}) for name in groups}
        with contextlib.ExitStack() as held:
            if "output" in built:
                held.enter_context(built["output"].logged())
            if "placement" in built and built["placement"].has_workers:
                # Reading and solving share one cluster.
                held.enter_context(built["placement"].cluster)
            return command(**built, **values)

    expanded.__name__ = command.__name__
    expanded.__doc__ = command.__doc__
    expanded.__annotations__ = {member.name: member.annotation for member in flat}
    vars(expanded)["__signature__"] = inspect.Signature(flat)
    return expanded


PerCoordinate = Annotated[
    bool, flag(OUTPUT, "Divide the rates and distortions written by the number of coordinates.", "--per-coordinate")
]


Key = Annotated[str | None, flag(FILES, "The array or sheet to use, in a file that holds several.")]
Columns = Annotated[str | None, flag(FILES, "Columns to use: names, or numbers from 0, with commas between.")]
Flatten = Annotated[bool, flag(FILES, "Take every entry of the array as one sample.", "--flatten")]
Pairs = Annotated[bool | None, flag(FILES, "For an ambiguous file: paired labels, or a table?", "--pairs/--table")]
Block = Annotated[str | None, flag(FILES, "Cut a signal, picture or tensor into vectors.", metavar="N|HxW|DxHxW")]
Field = Annotated[
    bool, flag(PROBLEM, "Take a table or a bare array as a signal or a picture, whose neighbours count.", "--field")
]
Independent = Annotated[
    bool, flag(PROBLEM, "Take the values as independent samples, whatever kind of file holds them.", "--independent")
]
Grid = Annotated[bool, flag(PROBLEM, "Bound the source on its default grid, and do not refine that.", "--grid")]
Axes = Annotated[
    str | None, flag(PROBLEM, "For a field: the axes with neighbours, such as 1,2. The rest are channels.")
]
Device = Annotated[str, flag(SOLVER, "auto (default), cpu, cuda or cuda:N.")]


class Command(TyperCommand):
    """A command whose --limit takes two values each time, and which notices when another flag is repeated."""

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        for parameter in self.params:
            if "--limit" in parameter.opts:
                parameter.nargs = 2

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        for option, values in self._values_given(ctx, args):
            if "--limit" in option.opts:
                # Without its number it takes the next flag, and Typer would complain of what follows that.
                for pair in values:
                    limit_pair(pair)
            elif not option.multiple:
                _check_repeats(option.opts[0], list(dict.fromkeys(values)))
        return super().parse_args(ctx, args)

    def _values_given(self, context: Any, arguments: list[str]) -> list[tuple[TyperOption, list[Any]]]:
        """Return each flag that was given a value, with all its values. In a copy of the command, all may repeat."""
        options = [each for each in self.params if isinstance(each, TyperOption) and not each.is_flag]
        gathering = copy.copy(self)
        gathering.params = [_repeating(each) if each in options else each for each in self.params]
        given, _, _ = gathering.make_parser(context).parse_args(list(arguments))
        return [(option, given[option.name]) for option in options if option.name in given]


def _repeating(option: Any) -> Any:
    repeating = copy.copy(option)
    repeating.multiple = True
    return repeating


def _check_repeats(name: str, values: list[Any]) -> None:
    """Only the last of a repeated flag counts. Refuse that where all seem wanted, and warn elsewhere."""
    if len(values) < 2:
        return
    if name in _NEVER_REPEATED:
        raise lc.InputError(f"{name} is given twice, as {values[0]!r} and {values[1]!r}. {_NEVER_REPEATED[name]}")
    note(f"Warning: {name} is given more than once, and only the last counts.")


def limit_pair(given: Sequence[str]) -> tuple[str, float]:
    try:
        return given[0], float(given[1])
    except ValueError:
        raise lc.InputError(
            "--limit takes a metric or a file, and then a number, as in --limit absolute 0.3."
        ) from None


def number_list(name: str, text: str | None, scale: float = 1.0) -> list[float] | None:
    if text is None:
        return None
    try:
        return [float(item) * scale for item in text.strip(", ").split(",")]
    except ValueError:
        raise lc.InputError(f"{name} is {text!r}. Give numbers with commas between them, such as 0.5,1,2.") from None


def scaled(value: float | None, scale: float) -> float | None:
    return None if value is None else value * scale


@contextlib.contextmanager
def chosen_by(key_flag: str) -> Iterator[None]:
    """The readers advise --key, and a command's second file has a flag of its own."""
    try:
        yield
    except lc.InputError as error:
        raise lc.InputError(str(error).replace("--key", key_flag)) from None


def file_name(path: Path, key: str | None) -> str:
    """Return what titles call an input."""
    return (path.name or path.resolve().name) + (f" [{key}]" if key else "")
