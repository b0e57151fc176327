"""A mixture of Gaussians as the reproduction marginal, and the rate and distortion of its channel.

At slope L the channel is w(y|x), proportional to q(y) exp(-L |x - y|^2). Blurring q by noise of variance 1 / (2 L)
gives a mixture whose covariances are at least that noise. A `Mixture` is that blurred one, before the floor.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from largecommot.applications.estimate.principal_axes import Features, PrincipalAxes
from largecommot.base.backend import Array, row_dots, softmax, to_host
from largecommot.base.device import Device
from largecommot.base.progress import report_progress
from largecommot.core.distortions.pairs import row_blocks

# Two megabytes of float32, so that a block stays in the processor's cache.
_HOST_ENTRIES = 1 << 19
# A matrix product is slow on fewer rows than this.
_LEAST_ROWS = 512
# A sample counts for a component's moments from this membership on. That spares most of the products.
_MEMBER = 1e-3
# float32 serves the fit while the noise is at least this share of the largest variance.
# Evaluation is always in float64.
_SINGLE_PRECISION = 1e-5


class Evaluation(NamedTuple):
    """For each sample: -log E_q exp(-L |x - y|^2), and its mean distortion under the channel."""

    costs: np.ndarray
    distortions: np.ndarray
    noise: float

    @property
    def distortion(self) -> float:
        return float(self.distortions.mean())

    @property
    def rate(self) -> float:
        """The mean of KL(w(.|x) || q), which is at least the channel's information."""
        return max(float(self.costs.mean()) - self.distortion / (2 * self.noise), 0.0)


class Moments(NamedTuple):
    """By component: the samples that it holds, their mean and covariance, and their energy beyond the head."""

    counts: np.ndarray
    means: np.ndarray
    covariances: np.ndarray
    energies: np.ndarray


@dataclass(frozen=True)
class Mixture:
    """Component c has the variances `spectra[c]` along the columns of `bases[c]`, and `bands[c]` beyond the head."""

    pca: PrincipalAxes
    weights: np.ndarray
    means: np.ndarray
    bases: np.ndarray
    spectra: np.ndarray
    bands: np.ndarray

    @classmethod
    def single(cls, pca: PrincipalAxes) -> "Mixture":
        head = pca.head_variances
        return cls(
            pca,
            weights=np.ones(1),
            means=np.zeros((1, len(head))),
            bases=np.eye(len(head))[None],
            spectra=head[None],
            bands=pca.band_variances[None],
        )

    @classmethod
    def from_moments(cls, pca: PrincipalAxes, moments: Moments, noise: float, shrinkage: float) -> "Mixture":
        """Each covariance is drawn towards the pooled one, at its own scale, as if by `shrinkage` more samples."""
        counts, means, covariances, energies = moments
        weights = counts / counts.sum()
        head = np.maximum(pca.head_variances, noise)
        pooled = np.tensordot(weights, covariances, 1)
        pooled += np.diag(head * np.mean(np.diag(pooled) / head) * len(head) / counts.sum())
        values, vectors = np.linalg.eigh(pooled)
        scales = _relative(np.tensordot(covariances, vectors / np.maximum(values, noise) @ vectors.T), counts)
        pull = (shrinkage / (counts + shrinkage))[:, None, None]
        spectra, bases = np.linalg.eigh((1 - pull) * covariances + pull * scales[:, None, None] * pooled)
        return cls(
            pca,
            weights,
            means,
            bases=bases,
            spectra=spectra,
            bands=_relative(energies, counts)[:, None] * pca.band_variances,
        )

    def __len__(self) -> int:
        return len(self.weights)

    def without(self, component: int) -> "Mixture":
        weights, *others = (
            np.delete(each, component, axis=0)
            for each in (self.weights, self.means, self.bases, self.spectra, self.bands)
        )
        return Mixture(self.pca, weights / weights.sum(), *others)

    def _visit(self, data: Features, noise: float, device: Device, dtype: type) -> Iterator[tuple[Array, ...]]:
        """Yield blocks: their head and energy, whitened offsets (n, K, m), memberships (n, K) and costs."""
        count, head = self.means.shape
        spectra = np.maximum(self.spectra, noise)
        bands = np.maximum(self.bands, noise)
        whitening = self.bases / np.sqrt(spectra)[:, None, :]
        shifted = np.concatenate([whitening, -self.means[:, None, :] @ whitening], axis=1)
        levels = (
            np.log(self.weights)
            - (np.log(spectra / noise).sum(axis=1) + np.log(bands / noise) @ self.pca.band_sizes) / 2
        )
        product, precisions, levels = (
            device.upload(each.astype(dtype))
            for each in (shifted.transpose(1, 0, 2).reshape(head + 1, -1), 1 / bands.T, levels)
        )
        for rows in row_blocks(data.size, count * head, max(block_entries(device), _LEAST_ROWS * count * head)):
            points, energy = (device.upload(each[rows].astype(dtype, copy=False)) for each in data)
            offsets = (points @ product).reshape(-1, count, head)
            logs = row_dots(offsets, offsets)
            if bands.size:
                logs += energy @ precisions
            memberships, log_sums = softmax(levels - logs / 2, -60)
            yield points, energy, offsets, memberships, -log_sums
        report_progress()

    def costs(self, data: Features, noise: float, device: Device) -> np.ndarray:
        blocks = self._visit(data, noise, device, _precision(noise))
        return np.concatenate([to_host(block[-1]) for block in blocks], dtype=np.float64)

    def owners(self, data: Features, noise: float, device: Device) -> np.ndarray:
        blocks = self._visit(data, noise, device, _precision(noise))
        return np.concatenate([to_host(block[3].argmax(axis=1)) for block in blocks])

    def evaluate(self, data: Features, noise: float, device: Device) -> Evaluation:
        """Given x and its component, y is Gaussian: x drawn in by noise / variance along each axis."""
        xp = device.xp
        costs = []
        distortions = []
        head = noise / np.maximum(self.spectra, noise)
        bands = noise / np.maximum(self.bands, noise)
        scatter = noise * ((1 - head).sum(axis=1) + (1 - bands) @ self.pca.band_sizes)
        head, bands, scatter = map(device.upload, (noise * head, (bands**2).T, scatter))
        for _, energy, offsets, memberships, cost in self._visit(data, noise, device, np.float64):
            offsets *= offsets
            errors = row_dots(offsets, head) + scatter
            if bands.size:
                errors += energy @ bands
            # A membership that was held above 0 must not count the distance to a far component.
            distortions.append(to_host((xp.where(memberships > 1e-25, memberships, 0) * errors).sum(axis=1)))
            costs.append(to_host(cost))
        return Evaluation(np.concatenate(costs), np.concatenate(distortions), noise)

    def moments(self, data: Features, noise: float, device: Device) -> Moments:
        """Take the expectation step of EM."""
        sums = _Sums(self.pca, self.means, noise, device)
        for points, energy, _, memberships, _ in self._visit(data, noise, device, _precision(noise)):
            sums.add(points, energy, memberships)
        return sums.moments()


def moments_of_labels(pca: PrincipalAxes, data: Features, labels: np.ndarray, noise: float, device: Device) -> Moments:
    labels = np.unique(labels, return_inverse=True)[1]
    memberships = labels[:, None] == np.arange(labels.max() + 1)
    sums = _Sums(pca, memberships.T @ data.head[:, :-1] / memberships.sum(axis=0)[:, None], noise, device)
    sums.add(*(device.upload(each.astype(_precision(noise))) for each in (*data, memberships)))
    return sums.moments()


class _Sums:
    """Products are taken about each component's last mean, which keeps the digits of a tight cluster far out."""

    def __init__(self, pca: PrincipalAxes, centres: np.ndarray, noise: float, device: Device) -> None:
        self.xp = device.xp
        dtype = _precision(noise)
        self.centres = device.upload(np.c_[centres, np.zeros(len(centres))].astype(dtype))
        self.precisions = device.upload((1 / np.maximum(pca.band_variances, noise)).astype(dtype))
        self.products = self.xp.zeros((len(centres), centres.shape[1] + 1, centres.shape[1] + 1))
        self.energies = self.xp.zeros(len(centres))
        self.waiting: list[tuple[Array, Array]] = []

    def add(self, points: Array, energy: Array, memberships: Array) -> None:
        if self.precisions.size:
            self.energies += (energy @ self.precisions) @ memberships
        self.waiting.append((points, memberships))
        # Each component's product is worth starting only once it has a few hundred rows.
        if sum(len(each) for each, _ in self.waiting) >= 512 * len(self.centres):
            self._multiply()

    def _multiply(self) -> None:
        if not self.waiting:
            return
        xp = self.xp
        points, memberships = (xp.concatenate(parts) for parts in zip(*self.waiting, strict=True))
        self.waiting = []
        memberships = xp.ascontiguousarray(memberships.T)
        for component in range(len(self.centres)):
            members = xp.flatnonzero(memberships[component] > _MEMBER)
            weighted = points[members] - self.centres[component]
            weighted *= xp.sqrt(memberships[component][members])[:, None]
            self.products[component] += weighted.T @ weighted

    def moments(self) -> Moments:
        """Components that hold less than a sample are dropped."""
        self._multiply()
        products = to_host(self.products)
        counts = products[:, -1, -1]
        kept = counts >= min(0.9, counts.max())
        products = products[kept] / counts[kept, None, None]
        counts = counts[kept]
        shifts = products[:, -1, :-1]
        covariances = products[:, :-1, :-1] - shifts[:, :, None] * shifts[:, None, :]
        return Moments(
            counts, to_host(self.centres)[kept, :-1] + shifts, covariances, to_host(self.energies)[kept] / counts
        )


def block_entries(device: Device) -> int:
    return min(1 << 25, device.free_memory() // 64) if device.is_gpu else _HOST_ENTRIES


def _precision(noise: float) -> type:
    return np.float32 if noise >= _SINGLE_PRECISION else np.float64


def _relative(sizes: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return each size over their mean, drawn towards 1 for a component of very few samples."""
    mean = float(np.average(sizes, weights=counts))
    return (counts * sizes / mean + 1 / counts) / (counts + 1 / counts) if mean > 1e-12 else np.ones(len(sizes))
