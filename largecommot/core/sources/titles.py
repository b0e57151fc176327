"""What a problem is called."""

import re

from largecommot.core.distortions.geometry import Geometry
from largecommot.core.distortions.metrics import Squared
from largecommot.core.sources.discretise import Origin
from largecommot.core.sources.question import Question
from largecommot.core.sources.refined import grid_words

# SciPy's short names, where a paper would use another.
_FAMILIES = {
    "norm": "Gaussian",
    "Normal": "Gaussian",
    "StandardNormal": "Gaussian",
    "multivariate_normal": "Multivariate Gaussian",
    "multivariate_t": "Multivariate Student's t",
    "t": "Student's t",
    "laplace": "Laplacian",
    "expon": "Exponential",
    "lognorm": "Log-normal",
    "gennorm": "Generalised Gaussian",
    "binom": "Binomial",
    "vonmises": "Von Mises",
}
_FAMILIES |= {name: name.title() for name in ("uniform", "logistic", "cauchy", "gamma", "beta", "poisson", "bernoulli")}


def _measure(geometry: Geometry) -> list[str]:
    metric = geometry.metric
    return [] if metric is None else [metric.description, f"maximum error {metric.limit:g}" * metric.limited]


def description_of(origin: Origin, geometry: Geometry, question: Question | None) -> str:
    if question is not None and not question.is_of_letters:
        parts = [origin.name, question.words, *_measure(geometry)]
    else:
        parts = [origin.name, geometry.describe(), *_measure(geometry), "free outputs" * origin.free_outputs]
        parts += [question.words] if question else []
    return ", ".join(filter(None, parts))


def title_of(origin: Origin, geometry: Geometry, question: Question | None) -> str:
    """A plot travels without its log, so its title says which question was answered."""
    name = origin.name or f"A source of {geometry.shape[0]:,} letters"
    call = re.fullmatch(r"(\w+)(\(.*\))?", name)
    if call and origin.samples is None and geometry.metric is not None:
        arguments = re.sub(r"\.0\b", "", call[2] or "").replace("=", " = ")
        name = f"{_FAMILIES.get(call[1], call[1])} source {arguments}".strip()
    name += " taken as independent" * bool(re.search(r"\d samples", name))
    measure = list(filter(None, _measure(geometry)))
    if question is not None and (own := question.title(name, measure)) is not None:
        return own
    letters = _letters(origin, geometry) if question is None or question.is_of_letters else ""
    return ", ".join(filter(None, [name, *measure, letters, question.words if question else ""]))


def _letters(origin: Origin, geometry: Geometry) -> str:
    if any(origin.cell_widths):
        return grid_words(geometry.shape[0])
    # Only under squared error do the best outputs lie between the letters.
    has_own_values = bool(origin.samples or origin.cell_widths) and isinstance(geometry.metric, Squared)
    if has_own_values and origin.free_outputs:
        return "any real outputs"
    return "outputs of the source's own alphabet" * has_own_values
