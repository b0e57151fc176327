"""Single points beside a mixture. At low rates the best marginal is discrete, and points cost far less than Gaussians.

Their steps are those of Wasserstein gradient descent (Yang, Eckstein, Nutz and Mandt, 2023), at EM's length.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from largecommot.applications.estimate.mixture import Evaluation, Mixture, block_entries
from largecommot.applications.estimate.principal_axes import Features
from largecommot.base.backend import Array, softmax, to_host
from largecommot.base.device import Device
from largecommot.base.progress import report_progress
from largecommot.core.distortions.pairs import row_blocks


@dataclass(frozen=True)
class ParticleBlend:
    """`weights` has one entry for each point, and a last one for the whole mixture."""

    mixture: Mixture
    points: np.ndarray
    weights: np.ndarray

    @classmethod
    def around(cls, mixture: Mixture, seeds: Features) -> "ParticleBlend":
        return cls(
            mixture, seeds.head[:, :-1].astype(np.float64), np.append(np.full(seeds.size, 0.5 / seeds.size), 0.5)
        )

    def __len__(self) -> int:
        return len(self.mixture) + len(self.points)

    def _visit(
        self, data: Features, own_costs: np.ndarray, noise: float, device: Device
    ) -> Iterator[tuple[Array, ...]]:
        """Yield blocks: their rows, heads, squared distances to the points, memberships and costs."""
        xp = device.xp
        log_weights = device.upload(np.log(self.weights))
        product = device.upload(np.c_[-2 * self.points, (self.points**2).sum(axis=1)].T)
        for rows in row_blocks(data.size, len(self.weights), block_entries(device)):
            head, energy = (device.upload(each[rows].astype(np.float64, copy=False)) for each in data)
            squares = xp.maximum(head @ product + ((head[:, :-1] ** 2).sum(axis=1) + energy.sum(axis=1))[:, None], 0)
            logs = log_weights - xp.concatenate([squares / (2 * noise), device.upload(own_costs[rows, None])], axis=1)
            memberships, log_sums = softmax(logs, -200)
            yield rows, head, squares, memberships, -log_sums
        report_progress()

    def costs(self, data: Features, own_costs: np.ndarray, noise: float, device: Device) -> np.ndarray:
        """`own_costs` are those of the mixture alone."""
        return np.concatenate([to_host(block[-1]) for block in self._visit(data, own_costs, noise, device)])

    def stepped(self, data: Features, own_costs: np.ndarray, noise: float, device: Device) -> "ParticleBlend":
        sums = sum(to_host(shares.T @ head) for _, head, _, shares, _ in self._visit(data, own_costs, noise, device))
        counts = np.asarray(sums)[:, -1]
        return replace(self, points=np.asarray(sums)[:-1, :-1] / counts[:-1, None], weights=counts / counts.sum())

    def evaluate(self, data: Features, noise: float, device: Device) -> Evaluation:
        own = self.mixture.evaluate(data, noise, device)
        costs = []
        distortions = []
        for rows, _, squares, shares, cost in self._visit(data, own.costs, noise, device):
            distortions.append(
                to_host((shares[:, :-1] * squares).sum(axis=1)) + to_host(shares[:, -1]) * own.distortions[rows]
            )
            costs.append(to_host(cost))
        return Evaluation(np.concatenate(costs), np.concatenate(distortions), noise)
