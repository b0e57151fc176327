"""From a text file's bytes to its meaningful lines."""

import json
import re
from pathlib import Path
from typing import Any, NamedTuple

from largecommot.base.errors import InputError
from largecommot.base.resources import require_memory
from largecommot.io.entries import SAVE_AGAIN

# What people save tables in. Digits are the same in every code page, so the last takes all that is left.
_ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]
# These start with '#' but are a spreadsheet's missing values. Taking them for comments would drop their rows.
SHEET_ERRORS = r"#(?:N/?A|NV|DIV/0!|VALUE!|REF!|NUM!|NULL!|NAME\?|WERT!|ZAHL!|####+[,;\t])"
_COMMENT = re.compile(rf'\s*"?(?!{SHEET_ERRORS}(?![A-Z]))#')
_OPEN_VECTOR = re.compile(r'"\[[^]"]*$')
_OPEN_QUOTE = re.compile(r'^(?:[^"]*[,;\t])?"[^"]*$')
# Each short field becomes a Python string of 50 bytes or more.
_BYTES_PER_CHARACTER = 30
# The minus sign, and the full-width digits and signs of East Asian keyboards.
PLAIN_SIGNS = {0x2212: "-"} | {ord(plain) + 0xFEE0: plain for plain in "0123456789+-."}


class TextLine(NamedTuple):
    number: int
    text: str


def encoding_of(content: bytes) -> str:
    import charset_normalizer

    # A table of numbers is no prose, so none is too garbled to be text.
    found = charset_normalizer.from_bytes(content, cp_isolation=_ENCODINGS, threshold=100, preemptive_behaviour=False)
    # Other text is all but never valid UTF-8.
    return min((match.encoding for match in found), key=lambda name: name != "utf_8", default="latin_1")


def file_text(path: Path) -> str:
    require_memory(_BYTES_PER_CHARACTER * path.stat().st_size, f"Reading {path} as text", "Save the data as .npy.")
    content = path.read_bytes()
    return plain_text(path, content.decode(encoding_of(content), errors="replace"))


def plain_text(path: Path, text: str) -> str:
    """Return the text with plain signs and line endings."""
    # Any bytes can pass for UTF-16, but not for a table in it.
    if re.search(r"[\x00-\x08]", text) or not (text.isascii() or re.search(r"[\n\r\d]", text[:4096])):
        raise InputError(
            f"{path} is not text, or is cut short, and is in no format that is read. For raw numbers give --dtype and "
            f"--shape. {SAVE_AGAIN}"
        )
    text = text.rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    return text if text.isascii() else text.replace("\ufeff", "").translate(PLAIN_SIGNS)


def json_document(path: Path) -> Any:
    """Return the file's JSON, its first record if it has one on each line, or None if it is no JSON."""
    with path.open("rb") as stream:
        head = stream.read(256)
    if head[4:9] == b"\0\0\0\0{" or not head.translate(None, b"\0\xef\xbb\xbf\xff\xfe \t\r\n").startswith((b"{", b"[")):
        return None
    named = path.suffix.lower() in (".json", ".jsonl", ".ndjson")
    try:
        text = file_text(path).lstrip()
        document, end = json.JSONDecoder().raw_decode(text)
    except (ValueError, RecursionError) as error:
        if named:
            raise InputError(f"{path} is JSON that is damaged or cut short ({error}). Save it again.") from None
        return None
    # A table's header can be a name in brackets, such as [1].
    return document if named or isinstance(document, dict) or not text[end:].strip() else None


def split_lines(text: str, skip: int) -> tuple[list[TextLine], list[TextLine]]:
    """Return the lines that are neither empty nor start with #, and those that do."""
    lines: list[TextLine] = []
    hashed: list[TextLine] = []
    for number, line in enumerate(text.split("\n")[skip:], skip + 1):
        before = lines[-1].text if lines else ""
        if '"' in before and (_OPEN_VECTOR.search(before) or (line.count('"') % 2 and _OPEN_QUOTE.search(before))):
            # A quoted name or vector can hold a line break.
            lines[-1] = TextLine(lines[-1].number, f"{before} {line}")
        elif "#" in line and _COMMENT.match(line):
            hashed.append(TextLine(number, line))
        # A lone "" is how pandas writes a missing value in a single column.
        elif line.strip(' \t,;|"\xa0\f') or line == '""':
            lines.append(TextLine(number, line))
    return lines, hashed
