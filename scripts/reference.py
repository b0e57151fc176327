"""Write docs/api.md from the package's docstrings: python scripts/reference.py"""

import dataclasses
import inspect
import re
import textwrap
from functools import cached_property
from pathlib import Path

import largecommot as lc

PAGE = Path(__file__).parent.parent / "docs" / "api.md"
_HEAD = """# API reference

`import largecommot as lc`. Rates are in nats. `python scripts/reference.py` writes this page from the docstrings.
"""


def call(name, function):
    signature = inspect.signature(function)
    plain = [each.replace(annotation=each.empty) for each in signature.parameters.values() if each.name != "self"]
    return f"{name}{inspect.Signature(plain)}"


def prose(item):
    """Return a docstring as Markdown, with its lines of the form `name: text` as a list."""
    text = inspect.cleandoc(item.__doc__ or "")
    # Dataclasses and named tuples make up a docstring if they have none.
    text = "" if text.startswith(f"{getattr(item, '__name__', '')}(") else text
    return re.sub(r"(?m)^(\w+(?:, \w+)*): ", lambda found: f"- `{found[1].replace(', ', '`, `')}`: ", text)


def members(kind):
    own = [base for base in kind.__mro__ if base.__module__.startswith("largecommot")]
    fields = (
        [each.name for each in dataclasses.fields(kind)]
        if dataclasses.is_dataclass(kind)
        else getattr(kind, "_fields", ())
    )
    names = [name for name in fields if not name.startswith("_")]
    for name, member in {name: member for base in reversed(own) for name, member in vars(base).items()}.items():
        if name.startswith("_") or name in fields:
            continue
        if isinstance(member, property | cached_property):
            if not member.__doc__:
                names.append(name)
                continue
            yield f"**`{name}`** {prose(member)}"
        elif inspect.isroutine(member):
            yield f"**`{call(name, getattr(kind, name))}`** {prose(getattr(kind, name))}".rstrip()
    if names:
        yield textwrap.fill("Attributes: " + ", ".join(f"`{name}`" for name in names) + ".", 120)


def page():
    parts = [_HEAD]
    for title, wanted in (("Functions", inspect.isfunction), ("Classes", inspect.isclass)):
        parts.append(f"## {title}\n")
        for name in (name for name in lc.__all__ if wanted(getattr(lc, name))):
            item = getattr(lc, name)
            usage = (
                []
                if inspect.isclass(item)
                else [textwrap.fill(call(name, item), 116, initial_indent="    ", subsequent_indent=" " * 8)]
            )
            blocks = [f"### {name}", *usage, prose(item), *(members(item) if inspect.isclass(item) else ())]
            parts.append("\n\n".join(filter(None, blocks)) + "\n")
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(page())
