"""A checkpoint as its framework reads it: which tensors are weights, their values, and what is left out."""

import difflib
import fnmatch
import math
import zlib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from largecommot.applications.models.buffers import no_weights, tied_copies
from largecommot.applications.models.layouts import layouts_of
from largecommot.applications.models.model_files import Tensors
from largecommot.applications.models.scales import is_companion, packing_of, refuse_packed, scaled_tensors
from largecommot.base.errors import InputError

_VECTOR = "a weight of under two dimensions, such as a bias or a norm"


class Weights:
    """Calling it with a name returns that weight, with its scales applied.

    listed: the tensors that the globs or the default select, before those that are no weights are left out.
    shapes, layouts: those of the weights that are used.
    left_out: why each other tensor, or file, is not.
    copies: the name that is kept for each copy of a tied weight.
    """

    def __init__(
        self,
        tensors: Tensors,
        keys: Sequence[str] = (),
        exclude: Sequence[str] = (),
        axes: Mapping[str, Any] | None = None,
    ) -> None:
        self.tensors = tensors
        entries = tensors.entries
        scheme = packing_of(tensors)
        self.scaled = {} if scheme else scaled_tensors(tensors)
        keyed = _matching(tensors, "--key", keys)
        if scheme and not (keyed and all(entries[name].floating and name.endswith("weight") for name in keyed)):
            raise refuse_packed(tensors, scheme)
        excluded = _matching(tensors, "--exclude", exclude)
        self.left_out = dict(tensors.other_files) | dict.fromkeys(excluded, "matched by --exclude")
        # One that cannot be read may well be a weight, and must not go missing without a word.
        usual = [
            name
            for name, entry in entries.items()
            if entry.refusal or name in self.scaled or (entry.floating and len(entry.shape) > 1)
        ]
        self.listed = sorted(set(keyed or usual) - set(excluded), key=_in_layer_order)
        others = self._no_weights()
        # A glob that asks for nothing but buffers gets them, as does a name in full.
        asked = set(self.listed if keys and others.keys() >= set(self.listed) else keys)
        names = [name for name in self.listed if name in asked or name not in others]
        self.copies = tied_copies(tensors, [name for name in names if name not in others])
        self.shapes = {
            name: entries[name].shape or (int(not entries[name].refusal),) for name in names if name not in self.copies
        }
        if not self.shapes:
            remedy = "Exclude fewer." if excluded else "Choose others with --key."
            raise InputError(f"{tensors.path} has no floating tensor of two or more dimensions to use. {remedy}")
        for name in sorted(entries.keys() - self.shapes.keys(), key=_in_layer_order):
            plain = "not matched by --key" if keys else _VECTOR if entries[name].floating else "whole numbers"
            self.left_out.setdefault(
                name, f"tied to {self.copies[name]}" if name in self.copies else others.get(name, plain)
            )
        self.layouts = layouts_of(tensors, self.shapes, axes or {})

    def _no_weights(self) -> dict[str, str]:
        entries = self.tensors.entries
        reasons = no_weights(self.tensors)
        reasons |= {name: "a scale of a quantised layer" for name in entries if is_companion(name)}
        return reasons | {own: "a scale, applied to its weight" for each in self.scaled.values() for own in each.names}

    def __call__(self, name: str) -> np.ndarray:
        return self.scaled[name].applied(self.tensors, name) if name in self.scaled else self.tensors(name)

    def stored_bits(self, name: str) -> float:
        """Return what the file spends on each entry of a weight, with its scales."""
        names = [name, *(self.scaled[name].names if name in self.scaled else ())]
        size = sum(self.tensors.entries[own].stored_bytes or self.tensors(own).nbytes for own in names)
        return 8 * size / math.prod(self.tensors.entries[name].shape)

    def reading(self, name: str) -> int:
        """Return 0 for a weight that is used as it is stored, and else a hash of how it is scaled and laid out.

        A checkpoint's results for one reading are not used for another.
        """
        layout = self.layouts[name]
        if name not in self.scaled and (layout.has_inputs_second or len(layout.shape) == 1):
            return 0
        scales = self.tensors.digest(self.scaled[name].names) if name in self.scaled else ""
        return 1 + zlib.crc32(f"{layout.axis} {layout.kernel} {scales}".encode())

    def left_out_lines(self) -> list[str]:
        """Return a sentence for each reason."""
        by_reason: dict[str, list[str]] = {}
        for name, reason in self.left_out.items():
            by_reason.setdefault(reason, []).append(name)
        lines = []
        for reason, names in by_reason.items():
            entries = self.tensors.entries
            count = sum(math.prod(entries[name].shape) for name in names if name in entries)
            more = f" and {len(names) - 3:,} more" * (len(names) > 3) + f" ({count:,} entries)" * bool(count)
            lines.append(f"Left out {', '.join(names[:3])}{more}: {reason}.")
        return lines


def _matching(tensors: Tensors, flag: str, patterns: Sequence[str]) -> list[str]:
    found: list[str] = []
    for pattern in patterns:
        matches = [name for name in tensors.entries if name == pattern or fnmatch.fnmatchcase(name, pattern)]
        if not matches:
            raise InputError(
                f"No tensor of {tensors.path} matches {flag} {pattern!r}. {suggest(pattern, tensors.entries)}"
            )
        found += matches
    return found


def globs(given: str | Iterable[str] | None) -> list[str]:
    return [given] if isinstance(given, str) else list(given or ())


def _in_layer_order(name: str) -> list[tuple[int, str]]:
    """Put layer 2 before layer 10."""
    return [(len(word) if word.isdigit() else 0, word) for word in name.split(".")]


def suggest(name: str, known: Iterable[str]) -> str:
    close = difflib.get_close_matches(name, list(known), n=3, cutoff=0)
    return f"The closest names are {', '.join(map(repr, close))}."
