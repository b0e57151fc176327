"""What a problem is called."""

import re

from largecommot.geometry.geometry import Geometry
from largecommot.problems.continuous import Continuous
from largecommot.problems.discretise import Origin
from largecommot.problems.limits import Limits
from largecommot.problems.parts import Parts
from largecommot.problems.question import Question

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
    if question is not None and not isinstance(question, Limits):
        parts = [origin.name, question.words, *_measure(geometry)]
    else:
        parts = [origin.name, geometry.describe(), *_measure(geometry), "free outputs" * origin.free_outputs]
        parts += [question.words] if question else []
    return ", ".join(filter(None, parts))


def title_of(origin: Origin, geometry: Geometry, question: Question | None) -> str:
    if isinstance(question, Parts):
        return question.words
    name = origin.name or f"A source of {geometry.shape[0]:,} letters"
    call = re.fullmatch(r"(\w+)(\(.*\))?", name)
    if call and origin.samples is None and geometry.metric is not None:
        arguments = re.sub(r"\.0\b", "", call[2] or "").replace("=", " = ")
        name = f"{_FAMILIES.get(call[1], call[1])} source {arguments}".strip()
    asked = "" if question is None or isinstance(question, Continuous) else question.words
    return ", ".join(filter(None, [name, *_measure(geometry), asked]))
