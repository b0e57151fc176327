"""A plan beside one format for all, on language models. It needs PyTorch and Transformers."""

import copy
import importlib.util
import sys
from argparse import Namespace
from pydoc_data.topics import topics
from typing import Any

import largecommot as lc

_MODELS = ("distilbert/distilgpt2", "HuggingFaceTB/SmolLM2-135M")
# The formats among which a plan chooses.
_MENUS = {
    "zero points": [f"uint{width}/{group}" for width in range(3, 8) for group in (32, 128)],
    "signed": [f"int{width}/32" for width in range(3, 9)],
    "GGUF": ["mxfp4", "q4_0", "q4_1", "q5_0", "q5_1", "q8_0"],
}
# The formats that take just so many bits.
_SINGLE = {4.5: ("int4/32", "q4_0"), 5.5: ("int5/32", "q5_0")}
_MEASURED_ON = ("exceptions", "naming")
_TESTED_ON = ("objects", "import", "class", "calls", "comparisons", "try", "with", "function")
_TOKENS = 256


def plans(options: Namespace) -> list[dict[str, object]]:
    """The text is the prose of Python's language reference: one chapter's start for each sequence."""
    if not all(map(importlib.util.find_spec, ("torch", "transformers"))):
        print("The suite `plans` is skipped: pip install torch transformers", file=sys.stderr)
        return [{"Model": "skipped"}]
    return [row for name in _MODELS for row in _rows(name)]


def _rows(name: str) -> list[dict[str, object]]:
    import torch
    from transformers import AutoModelForCausalLM, AutoTokenizer

    torch.set_grad_enabled(False)
    model = AutoModelForCausalLM.from_pretrained(name, dtype=torch.float32).eval()
    tokenizer = AutoTokenizer.from_pretrained(name)
    original = copy.deepcopy(model.state_dict())

    def tokens(chapters: tuple[str, ...], count: int) -> Any:
        return torch.tensor([tokenizer(" ".join(topics[own].split()[:600])).input_ids[:count] for own in chapters])

    def predictions(tensors: dict[str, Any], text: Any) -> Any:
        model.load_state_dict({key: torch.as_tensor(value) for key, value in tensors.items()}, strict=False)
        return model(text).logits.log_softmax(-1)

    def divergence(whole: Any, found: Any) -> float:
        return float((whole.exp() * (whole - found)).sum(-1).mean())

    seen = tokens(_MEASURED_ON, _TOKENS // 2)
    unseen = tokens(_TESTED_ON, _TOKENS)
    reference = predictions(original, seen)
    importance = lc.measure_importance(original, lambda replaced: divergence(reference, predictions(replaced, seen)))
    whole = predictions(original, unseen)

    def perplexity(found: Any) -> float:
        return float((-found[:, :-1].gather(-1, unseen[:, 1:, None]).mean()).exp())

    rows: list[dict[str, object]] = []
    for bits, singles in _SINGLE.items():
        cases = {f"all {own}": [own] for own in singles} | {f"plan, {menu}": own for menu, own in _MENUS.items()}
        for label, formats in cases.items():
            report = lc.model_report(original, bits=bits, formats=formats, importance=importance)
            found = predictions(dict(report.quantised()), unseen)
            rows.append(
                {
                    "Model": f"{name.partition('/')[2]} ({perplexity(whole):.1f})",
                    "Formats": label,
                    "Bits": f"{report.model_plan.mean_bits:.3f}",
                    "KL": f"{divergence(whole, found):.3f}",
                    "Perplexity": f"{perplexity(found):.1f}",
                }
            )
    return rows
