"""A kind of problem from outside the package: some letters are erased before the encoder sees them."""

from dataclasses import replace

import largecommot as lc
from largecommot.base.bounds import STALLED, audited_bounds
from largecommot.core.sources.problem import without_question
from largecommot.core.sources.question import Question


class Erasures(Question, kind="erasures"):
    """Both ends know which letters were erased. Those get the best single output, and no rate."""

    no_channel = "Erased letters have no channel."

    def __init__(self, share, plain):
        self.share = share
        self.max_distortion = plain.max_distortion
        self.min_distortion = share * plain.max_distortion + (1 - share) * plain.min_distortion

    @property
    def words(self):
        return f"{self.share:.0%} erased"

    def solve(self, problem, kind, value, options):
        seen = 1 - self.share
        lost = self.share * self.max_distortion
        target = {"distortion": max(value - lost, 0) / seen, "rate": value / seen, "slope": value}[kind]
        found = lc.solve(without_question(problem), **{kind: target}, tol=options.tol, strict=False)
        bounds = audited_bounds(seen * found.lower, seen * found.upper, tol=found.tol, otherwise=STALLED)
        return replace(found, **bounds._asdict(), distortion=lost + seen * found.distortion, problem=problem)

    def identity(self):
        return [self.share]

    def content(self):
        return {"share": self.share}

    @classmethod
    def from_content(cls, content, plain):
        return cls(content["share"], plain)


def with_erasures(problem, share):
    return replace(problem, question=Erasures(share, problem))
