"""Work out a text table's delimiter and decimal mark, or say why that cannot be done."""

import csv
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from largecommot.base.errors import InputError
from largecommot.io.decoding import SHEET_ERRORS, TextLine
from largecommot.io.options import FileOptions

_QUOTED = re.compile(r'"[^"]*"')
_TRAILING_COMMENT = re.compile(rf'(?<=[\d."])\s*(?!{SHEET_ERRORS})#[^"]*$')
_COMMA_NUMBER = r"[-+]?\d+(?:,\d+)?(?:[eE][-+]?\d+)?"
_GROUPED = {
    # In threes, or in twos above the first thousand as in India.
    ",": re.compile(r"[-+]?[1-9](?:\d{0,2}(?:,\d{3})+|\d?(?:,\d\d)+,\d{3})(?:\.\d*)?"),
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(?:\.\d{3})+(?:,\d*)?"),
}
# Spaces and apostrophes between thousands can mean nothing else within one field.
_SPACED = re.compile("[-+]?[1-9]\\d{0,2}(?:[ '\u2019\xa0\u2009\u202f]\\d{3})+(?:[.,]\\d*)?")
# Any space parts two fields, except a no-break one between thousands.
_SPACES = re.compile("(?:[^\\S\xa0\u2009\u202f]|(?<!\\d)\\s|\\s(?!\\d{3}(?!\\d)))+")
# A leading zero or a year would make it a date.
_FRACTION = re.compile(r"([-+]?(?:0|[1-9]\d*)) ?/ ?(?!(?:19|20)\d[1-9]|20[123]0)([1-9]\d{0,14})")
_ENTRY = r"[-+]?(?:[\d.]++(?:[eE][-+]?\d+)?|nan|inf)"
_VECTOR = re.compile(rf"[\[{{]\s*{_ENTRY}(?:[,\s]+{_ENTRY})++\s*[\]}}]|\({_ENTRY}(?:, {_ENTRY})++\)", re.IGNORECASE)
_MARKUP = re.compile(r"&#?\w+;|<[a-zA-Z/][^<>]*>")
# So many lines, spread over the file, settle its delimiter.
_SAMPLED_LINES = 2000


def without_comment(text: str) -> str:
    return _TRAILING_COMMENT.sub("", text) if "#" in text else text


def _bare(line: TextLine) -> str:
    """Return a line without its comment, and with quotes around each vector."""
    text = without_comment(line.text)
    return _VECTOR.sub(r'"\g<0>"', text) if '"' not in text and ("[" in text or "(" in text or "{" in text) else text


def split_fields(path: Path, line: TextLine, delimiter: str) -> list[str]:
    text = _bare(line)
    if '"' not in text:
        if delimiter != " ":
            return [field.strip() for field in text.split(delimiter)]
        return text.split() if text.isascii() else _SPACES.split(text.strip())
    text = text.replace("\t", " ").strip() if delimiter == " " else text
    try:
        return [field.strip() for field in next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))]
    except csv.Error as error:
        raise InputError(f"{path}, line {line.number}: {error}. Check its quotes.") from None


def find_delimiter(path: Path, lines: list[TextLine], options: FileOptions) -> str:
    if options.delimiter:
        return options.delimiter
    sample = lines[:: max(1, len(lines) // _SAMPLED_LINES)]
    # Titles and headers can hold any punctuation, so only lines that end like data have a vote.
    voters = [
        line
        for line in sample
        if re.search(r"(?:^|[\s,;|\"/])[-+]?[\d.]+(?:[eE][-+]?\d+)?[\s,;|\"]*$", without_comment(line.text))
    ]
    voters = (voters or sample)[len(voters) > 1 :]
    bare = [_MARKUP.sub("x", _QUOTED.sub("0.0", _bare(line))).strip(" ") for line in voters]
    for delimiter in ";\t|":
        if 2 * sum(delimiter in text for text in bare) > len(bare) and not _only_pads(bare, delimiter):
            return delimiter
    if options.decimal == "," or not any("," in text for text in bare):
        return " "
    numeric = [
        text.strip() for text in bare if re.fullmatch(rf"\s*(?:{_COMMA_NUMBER})(?:\s+{_COMMA_NUMBER})*\s*", text)
    ]
    if any("," in text and len(text.split()) > 1 for text in numeric):
        return " "
    if any(re.search(r"\s[-+]?\d+,\d+\s+[-+]?\d+,\d+$", text) for text in bare):
        return " "
    if options.decimal == "." or 10 * len(numeric) < 9 * len(bare):
        return ","
    return "," if _two_columns(path, lines, options) else " "


def _only_pads(texts: list[str], delimiter: str) -> bool:
    """Tabs after commas, or before each line, only align the columns."""
    return (
        delimiter == "\t"
        and all(delimiter not in re.sub(r",\s+", ",", text.strip()) for text in texts)
        and any(",\t" in text or ", " in text for text in texts)
    )


def _two_columns(path: Path, lines: list[TextLine], options: FileOptions) -> bool:
    """Decide whether lines such as 12,5 hold two whole numbers or one decimal."""
    data = [line for line in lines if re.fullmatch(_COMMA_NUMBER, without_comment(line.text).strip())]
    texts = [without_comment(line.text).strip() for line in data]
    heading = next((line.text for line in reversed(lines) if line.number < data[0].number), None)
    fractions = [text.partition(",")[2] for text in texts]
    # One decimal in ten starts with a zero, and no whole number does.
    decimal = any(re.match(r"-0,|.*,0\d|.*,\d+[eE]", text) for text in texts)
    if options.expect in ("matrix", "joint", "columns", "pairs") or (len(texts) == 1 and options.expect == "vector"):
        return True
    if heading is not None and _QUOTED.sub("", heading).count(",") == 1:
        # Two names, unless the numbers say that the comma is only part of a title.
        if not decimal:
            return True
    elif decimal or options.expect == "vector" or (heading is not None and len(heading.split()) == 1):
        return False
    elif sum(len(fraction) > 1 for fraction in fractions) >= 150:
        return True
    line = next(line for line in data if "," in line.text)
    raise InputError(
        f"{path}, line {line.number}: {line.text.strip()!r} is ambiguous: two columns, or one number with a decimal "
        "comma. Add --delimiter comma or --decimal comma."
    )


def looks_numeric(field: str) -> bool:
    try:
        float(field.replace(",", ""))
    except ValueError:
        return any(form.fullmatch(field) for form in (_GROUPED["."], _SPACED, _FRACTION, _VECTOR))
    return "_" not in field


def vector_entries(field: str) -> list[str] | None:
    """Take a field such as [0.1, 0.2] apart."""
    return field[1:-1].replace(",", " ").split() if _VECTOR.fullmatch(field) else None


def mark_proved(field: str) -> str:
    """Return the decimal mark that a number proves, or "?" after it if that mark could part thousands instead."""
    for grouping, decimal in (",.", ".,"):
        if _GROUPED[grouping].fullmatch(field):
            return decimal if decimal in field or field.count(grouping) > 1 else grouping + "?"
    return "" if not looks_numeric(field) else "," if "," in field else "."


def find_decimal(path: Path, columns: list[Iterator[tuple[int, str]]], options: FileOptions) -> str:
    """Return the one decimal mark with which all these numbers, each with its line, can be read."""
    if options.decimal:
        return options.decimal
    first: dict[str, tuple[int, str]] = {}
    mixed = None
    thousands = False
    among_counts = False
    for column in columns:
        counts = 0
        own: dict[str, tuple[int, str]] = {}
        grouped = False
        for number, field in column:
            if "," in field or ("." in field and ("." not in own or field.count(".") > 1 or field[-4:-3] == ".")):
                meaning = mark_proved(field)
                own.setdefault(meaning, (number, field))
                counts -= 1
                grouped |= len(meaning) == 1 and bool(_GROUPED["," if meaning == "." else "."].fullmatch(field))
            elif "." not in own:
                counts += len(field) < 4 and field.isdigit()
        # Among small whole numbers, 1.200 is as likely a larger one.
        among_counts |= ".?" in own and counts > 0 and options.found_delimiter != ","
        # Beside 1.5 in one column, 1,234 may be a slip and no thousand, unless another number has both marks.
        for doubtful, sure in ((",?", "."), (".?", ",")):
            mixed = mixed or (doubtful in own and sure in own and not grouped and (own[doubtful], own[sure])) or None
        first = own | first
        thousands = thousands or grouped
    if "," in first and "." in first:
        mixed = first[","], first["."]
    elif ".?" in first and "," in first and not thousands:
        mixed = first[".?"], first[","]
    if mixed or ((",?" in first or among_counts) and "," not in first and "." not in first):
        doubt = mixed[0] if mixed else first.get(",?") or first[".?"]
        cause = f"line {mixed[1][0]} has {mixed[1][1]!r}" if mixed else "its mark may stand for decimals or thousands"
        raise InputError(
            f"{path}, line {doubt[0]}: {doubt[1]!r} is ambiguous: {cause}. Add --decimal comma or --decimal point."
        )
    return "," if "," in first else "."


def _plain_number(field: str, decimal: str) -> str:
    """Return a field as Python writes numbers, or something that `float` refuses."""
    grouping = "," if decimal == "." else "."
    if grouping in field:
        field = field.replace(grouping, "") if _GROUPED[grouping].fullmatch(field) else ""
    return field.replace(",", ".").replace("_", "?")


def parse_numbers(fields: list[str], decimal: str) -> np.ndarray:
    """Return floats, with NaN for each field that is not a number. Integers that floats cannot hold stay integers."""

    def spelt(field: str) -> str:
        return _plain_number(re.sub(r"[^-+\d.,]", "", field) if _SPACED.fullmatch(field) else field, decimal)

    def parse(field: str) -> float:
        try:
            return float(_plain_number(field, decimal))
        except ValueError:
            if fraction := _FRACTION.fullmatch(field):
                return float(fraction[1]) / float(fraction[2])
            return float(spelt(field) or "nan") if _SPACED.fullmatch(field) else np.nan

    values = np.fromiter(map(parse, fields), np.float64, len(fields))
    if 2**53 <= np.abs(values).max(initial=0) < np.inf:
        whole = [re.fullmatch(r"([-+]?\d{1,70})(?:\.0*)?", spelt(field)) for field in fields]
        if all(whole):
            return np.array([int(match[1]) for match in whole if match], dtype=object)
    return values
