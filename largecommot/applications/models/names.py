"""Tensors' names in the two conventions: that of Transformers, and that of GGUF, whose table the `gguf` package has."""

import re
from collections.abc import Iterable
from typing import Any, NamedTuple

from largecommot.applications.models.model_files import Tensors

# A checkpoint of the bare model lacks the prefix that one with a head has.
_PREFIXES = ("", "model.", "transformer.")
# The table of most decoders is Llama's.
_USUAL = ("llama", "gpt2")
_EXPERT = re.compile(r"(?<=experts)\.(\d+)(?=\.)")


class Counterpart(NamedTuple):
    """A converter may have stacked a layer's experts. Then this one is the slice `expert` of the stack."""

    name: str
    expert: int | None = None


def gguf_names(model: Tensors, names: Iterable[str], architecture: Any = None) -> dict[str, Counterpart]:
    """Return the names in GGUF of those that have one."""
    if model.is_gguf:
        return {name: Counterpart(name) for name in names}
    import gguf

    known = {
        re.sub("[-_]", "", word): kind for kind, word in gguf.MODEL_ARCH_NAMES.items() if kind in gguf.MODEL_TENSORS
    }
    stated = [re.sub("[-_]", "", str(each)) for each in (architecture, model.config.get("model_type"))]
    names = list(names)
    layers = 1 + max((int(number) for name in names for number in re.findall(r"\.(\d{1,3})\.", name)[:1]), default=0)
    found: dict[str, Counterpart] = {}
    for word in [each for each in stated if each in known][:1] or _USUAL:
        table = gguf.get_tensor_name_map(known[word], layers)
        own = {name: counterpart for name in names if (counterpart := _in_table(table, name))}
        found = max(found, own, key=len)
    return found


def _in_table(table: Any, name: str) -> Counterpart | None:
    expert = _EXPERT.search(name)
    whole = _EXPERT.sub("", name)
    for key in [prefix + whole for prefix in _PREFIXES] + [whole.partition(".")[2]]:
        if found := table.get_name(key, try_suffixes=(".weight", ".bias")):
            suffix = "" if found.endswith((".weight", ".bias")) else ".weight"
            return Counterpart(found + suffix, int(expert[1]) if expert else None)
    return None


def counterparts(model: Tensors, names: Iterable[str], other: Tensors) -> dict[str, Counterpart]:
    """Return what the other file calls those of these tensors that it has."""
    names = list(names)
    found = {}
    if other.is_gguf:
        found = gguf_names(model, names, other.config.get("general.architecture"))
    elif model.is_gguf:
        theirs = gguf_names(other, other.entries, model.config.get("general.architecture"))
        found = {own.name: Counterpart(name) for name, own in theirs.items() if own.expert is None}
    for name in names:
        spellings = [prefix + name for prefix in _PREFIXES] + [name.removeprefix(prefix) for prefix in _PREFIXES]
        if same := next((each for each in spellings if each in other.entries), None):
            found[name] = Counterpart(same)
    return {name: found[name] for name in names if name in found and found[name].name in other.entries}
