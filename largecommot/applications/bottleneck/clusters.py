"""Local moves of a set of decoders: the usual iteration, sped up, and the merging of decoders that have met."""

import numpy as np

from largecommot.applications.bottleneck.table import JointTable
from largecommot.base.backend import softmax


def encoded(table: JointTable, masses: np.ndarray, decoders: np.ndarray, slope: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the encoder p(t|x), and log phi."""
    encoder, log_sums = softmax(np.log(masses) - slope * table.distortions(decoders), -200)
    return encoder, -log_sums


def iterated(
    table: JointTable, masses: np.ndarray, decoders: np.ndarray, slope: float, tol: float, cycles: int
) -> tuple[np.ndarray, np.ndarray]:
    """Run the iteration of Tishby and others (1999), with squared extrapolation (Varadhan and Roland, 2008)."""

    def step(joint: np.ndarray) -> tuple[np.ndarray, float]:
        own = joint.sum(axis=1)
        encoder, log_phi = encoded(table, own / own.sum(), joint / own[:, None], slope)
        return (encoder * table.weights[:, None]).T @ table.rows + 1e-100, float(table.weights @ log_phi)

    joint = masses[:, None] * decoders + 1e-100
    last = np.inf
    longest = 4.0
    for _ in range(cycles):
        once, cost = step(joint)
        if last - cost < tol:
            break
        twice, better = step(once)
        roots = np.sqrt(joint), np.sqrt(once), np.sqrt(twice)
        first = roots[1] - roots[0]
        second = roots[2] - 2 * roots[1] + roots[0]
        length = min(max(float(np.linalg.norm(first) / (np.linalg.norm(second) + 1e-100)), 1.0), longest)
        leap, bold = step((roots[0] + 2 * length * first + length**2 * second) ** 2 + 1e-100)
        joint, longest = (
            (leap, longest * (1 + 3 * (length == longest))) if bold <= better else (twice, max(length / 4, 1.0))
        )
        last = cost
    return joint.sum(axis=1), joint / joint.sum(axis=1, keepdims=True)


def neighbourhoods(decoders: np.ndarray, priority: np.ndarray, radius: float) -> np.ndarray:
    """Return for each decoder its leader: the first by priority within this squared Hellinger distance."""
    roots = np.sqrt(decoders)
    leaders = np.full(len(decoders), -1)
    for index in np.argsort(-priority, kind="stable"):
        if leaders[index] < 0:
            leaders[(leaders < 0) & (2 - 2 * (roots @ roots[index]) <= radius)] = index
            leaders[index] = index
    return leaders


def merged(masses: np.ndarray, decoders: np.ndarray, radius: float) -> tuple[np.ndarray, np.ndarray]:
    leaders = neighbourhoods(decoders, masses, radius)
    joint = (leaders == np.unique(leaders)[:, None]) @ (masses[:, None] * decoders)
    return joint.sum(axis=1), joint / joint.sum(axis=1, keepdims=True)


def without_copies(table: JointTable, encoder: np.ndarray, allowance: float) -> np.ndarray:
    """Merge clusters that say the same about Y, as long as the relevance lost is within `allowance`.

    The columns of the encoder must be in order of falling mass. Merging never raises the rate.
    """
    masses, decoders = table.decoders(encoder)
    roots = np.sqrt(decoders)
    closeness = np.tril(roots @ roots.T + 1, -1)
    partners = closeness.argmax(axis=1)
    # Each cluster joins its nearest heavier one. The loss is about twice its mass times the distance squared.
    losses = 2 * masses * np.square(roots - roots[partners]).sum(axis=1)
    cheapest = np.argsort(losses)
    relevance = table.informations(encoder)[1]
    for budget in (allowance, allowance / 30):
        leaders = np.arange(len(masses))
        for cluster in np.sort(cheapest[np.cumsum(losses[cheapest]) <= budget]):
            leaders[cluster] = leaders[partners[cluster]]
        fewer = encoder @ (leaders[:, None] == np.unique(leaders))
        if table.informations(fewer)[1] >= relevance - allowance:
            return fewer
    return encoder


def sharpened(table: JointTable, encoder: np.ndarray, relevance: float) -> np.ndarray:
    """Win back a little relevance, by raising the encoder to a power just above 1. That moves it along the curve."""
    for excess in (0.0, *np.geomspace(1e-12, 1e-3, 31)):
        sharper = encoder ** (1 + excess)
        sharper /= sharper.sum(axis=1, keepdims=True)
        if table.informations(sharper)[1] >= relevance:
            return sharper
    return encoder
