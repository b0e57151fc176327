"""A plan beside one format for all, on language models. It needs PyTorch and Transformers."""

import copy
import importlib.util
import sys
from argparse import Namespace
from pydoc_data.topics import topics
from typing import Any

import largecommot as lc

_MODELS = ("distilbert/distilgpt2", "HuggingFaceTB/SmolLM2-135M")
_INTEGERS = tuple(f"int{width}/32" for width in range(3, 9))
_SHIPPED = ("mxfp4", "q4_0", "q4_1", "q5_0", "q5_1", "q8_0")
# Each format for all, and the formats of the plan that has its size.
_CASES = {"int4/32": (4.5, _INTEGERS), "int5/32": (5.5, _INTEGERS), "q4_0": (4.5, _SHIPPED), "q5_0": (5.5, _SHIPPED)}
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
    for single, (bits, formats) in _CASES.items():
        figures = []
        for allowed in ([single], formats):
            report = lc.model_report(original, bits=bits, formats=allowed, importance=importance)
            found = predictions(dict(report.quantised()), unseen)
            figures.append((divergence(whole, found), perplexity(found)))
        (plain, plain_perplexity), (planned, planned_perplexity) = figures
        rows.append(
            {
                "Model": f"{name.partition('/')[2]} ({perplexity(whole):.1f})",
                "One format": single,
                "Its bits / the plan's": f"{bits} / {report.model_plan.mean_bits:.3f}",
                "KL": f"{plain:.3f} / {planned:.3f}",
                "Ratio": f"{planned / plain:.2f}",
                "Perplexity": f"{plain_perplexity:.1f} / {planned_perplexity:.1f}",
            }
        )
    return rows
