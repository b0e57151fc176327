"""Answers from Clarabel, to hold ours against."""

import cvxpy
import pytest

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


def near(solution, rate, slack=1e-11):
    assert solution.converged and solution.lower - slack <= rate <= solution.upper + slack


def least(objective, constraints):
    return cvxpy.Problem(cvxpy.Minimize(objective), constraints).solve(solver="CLARABEL")


def information(weights, channel):
    """Return the mutual information, as an expression of the channel."""
    joint = cvxpy.multiply(weights[:, None], channel)
    return cvxpy.sum(cvxpy.rel_entr(joint, weights[:, None] @ cvxpy.sum(joint, axis=0, keepdims=True)))
