"""Figures 1 to 4. Each function draws on a figure and returns what it found, as a sentence."""

import numpy as np
from matplotlib.figure import Figure
from scipy import stats
from scipy.special import xlogy

import largecommot as lc
from paper.sources import DEVIATION, SCALE, build, sinkhorn

CLOSED_FORMS = {
    "Binary": lambda d: np.log(2) + xlogy(d, d) + xlogy(1 - d, 1 - d),
    "Gaussian": lambda d: 0.5 * np.log(DEVIATION**2 / d),
    "Laplacian": lambda d: np.log(SCALE / d),
}
AXES = {"xlabel": "Distortion D", "ylabel": "Rate R (nats)"}


def curves(figure: Figure) -> str:
    found = []
    for ax, (name, closed_form) in zip(figure.subplots(1, 3), CLOSED_FORMS.items(), strict=True):
        problem = build(name)
        distortions = np.linspace(0.04, 0.98, 25) * problem.max_distortion
        solved = [sinkhorn(problem, distortion) for distortion in distortions]
        slopes = np.geomspace(solved[-1].slope, solved[0].slope, 1000)
        baseline = lc.sweep(problem, slopes=slopes, method="blahut-arimoto", max_iter=1000)
        fine, rates = np.linspace(distortions[0], distortions[-1], 300), [point.rate for point in solved]
        ax.plot(fine, closed_form(fine), color="0.75", linewidth=5, label="closed form")
        ax.plot(baseline.distortion, baseline.rate, linewidth=1, label="Blahut-Arimoto")
        ax.plot(distortions, rates, "o", markersize=4, label="Alternating Sinkhorn")
        ax.set(title=name, **AXES)
        ax.legend()
        found.append(f"{name} {np.abs(rates - closed_form(distortions)).max():.1e}")
    return f"largest distance from the closed form, in nats: {', '.join(found)}."


def marginals(figure: Figure) -> str:
    found = []
    for ax, (name, distortion) in zip(figure.subplots(1, 2), [("Gaussian", 1.0), ("Laplacian", 0.1)], strict=True):
        problem = build(name)
        y = problem.reproduction_points()[:, 0]
        if name == "Gaussian":
            exact = stats.norm.pdf(y, scale=np.sqrt(DEVIATION**2 - distortion)) * (y[1] - y[0])
        else:
            # An atom at zero, which the two central cells share, and the source's own density.
            atom = (distortion / SCALE) ** 2
            exact = (1 - atom) * problem.weights + atom / 2 * (np.abs(y) < y[1] - y[0])
        marginal = sinkhorn(problem, distortion).marginal
        ax.plot(y, exact, color="0.75", linewidth=4, label="closed form")
        ax.plot(y, marginal, "o", markersize=3, label="Alternating Sinkhorn")
        ax.set(title=f"{name}, D = {distortion:g}", xlabel="Output y", ylabel="Probability r of the cell")
        ax.legend()
        found.append(f"{name} {np.abs(marginal - exact).sum() / 2:.1e}")
    return f"total variation from the closed form: {', '.join(found)}."


def residuals(figure: Figure) -> str:
    found = []
    cases = [("Gaussian", 0.1), ("Gaussian", 0.5), ("Laplacian", 0.5), ("Laplacian", 1.0)]
    for ax, (name, distortion) in zip(figure.subplots(1, 4, sharey=True), cases, strict=True):
        history: list[lc.Progress] = []
        solution = sinkhorn(build(name), distortion, 10_000, callback=history.append)
        for key in history[0].residuals:
            ax.loglog(
                range(1, len(history) + 1), [max(step.residuals[key], 1e-17) for step in history], label=key, lw=1
            )
        ax.set(title=f"{name}, D = {distortion:g}", xlabel="Iteration")
        found.append(f"{name} D = {distortion:g}: {max(history[-1].residuals.values()):.0e} (gap {solution.gap:.0e})")
    figure.axes[0].set_ylabel("KKT residual")
    figure.axes[0].legend()
    return f"largest residual after 10,000 iterations: {'; '.join(found)}."


def _bifurcation(problem: lc.Problem, output: int, used: float, unused: float) -> float:
    """Bisect for the distortion at which an output's mass vanishes."""
    for _ in range(22):
        middle = (used + unused) / 2
        alive = lc.solve(problem, distortion=middle, tol=1e-13, strict=False).marginal[output] > 1e-5
        used, unused = (middle, unused) if alive else (used, middle)
    return used


def straight_segment(figure: Figure) -> str:
    problem, (curve_ax, marginal_ax) = build("Berger"), figure.subplots(1, 2)
    distortions = np.linspace(0.005, 0.295, 40)
    solved = [sinkhorn(problem, distortion, 3000) for distortion in distortions]
    baseline = lc.sweep(problem, slopes=np.geomspace(0.5, 6, 300), method="blahut-arimoto", tol=1e-9, max_iter=20_000)
    # The third output enters at the first bifurcation, and the second leaves at the other.
    ends = _bifurcation(problem, 2, 0.2, 0.05), _bifurcation(problem, 1, 0.2, 0.29)
    curve_ax.plot(distortions, [point.rate for point in solved], "o", fillstyle="none", label="Alternating Sinkhorn")
    curve_ax.plot(baseline.distortion, baseline.rate, ".", markersize=3, label="Blahut-Arimoto, 300 slopes")
    curve_ax.set(**AXES)
    marginal_ax.plot(distortions, [point.marginal for point in solved], label=["output 1", "output 2", "output 3"])
    marginal_ax.set(xlabel="Distortion D", ylabel="Marginal r")
    for ax in figure.axes:
        ax.axvspan(*ends, color="0.92", zorder=0, label=f"straight from {ends[0]:.4f} to {ends[1]:.4f}")
        ax.legend()
    slope = lc.solve(problem, distortion=0.2, tol=1e-12).slope
    return f"bifurcations at D = {ends[0]:.5f} and {ends[1]:.5f}, with slope {slope:.5f} between them."
