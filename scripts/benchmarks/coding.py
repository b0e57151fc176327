"""Codebooks against exact k-means on a line, and the report on a whole model against an earlier release's."""

import contextlib
import io
import tempfile
import time
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import largecommot as lc
from benchmarks.measure import checked_out, isolated, peak_megabytes

_MODEL, _FORMATS = "sentence-transformers/all-MiniLM-L6-v2", "int4,int4/64,nf4/64"


def _ours(samples, levels):
    return lc.codebook(lc.Problem.from_samples(samples), levels=levels).points


def _ckmeans(samples, levels):
    import ckmeans

    # It takes at most 255 levels, so that is where the errors are compared.
    return [np.mean(cluster) for cluster in ckmeans.ckmeans(samples, min(levels, 255))]


def _fast1dkmeans(samples, levels):
    import fast1dkmeans

    # Its default, a search for the price, took 15 s on 16 levels and crashed on 256.
    labels = fast1dkmeans.cluster(samples, levels, method="dynamic-programming-space")
    return np.bincount(labels, samples) / np.bincount(labels)


def _designed(design, levels):
    """Return the seconds, and the error of the points on the samples themselves."""
    threadpool_limits(1)
    samples = np.random.default_rng(0).normal(size=1_000_000)
    design(samples[:2000], 4)
    began = time.perf_counter()
    points = design(samples, levels)
    seconds, points = time.perf_counter() - began, np.sort(points)
    return seconds, np.mean((samples - points[np.searchsorted((points[1:] + points[:-1]) / 2, samples)]) ** 2)


def codebooks(options):
    rows = []
    for levels in (16, 256):
        seconds, error = isolated(_designed, _ours, levels)[0], isolated(_designed, _ours, min(levels, 255))[1]
        peers = {
            peer.__name__[1:]: isolated(_designed, peer, levels, limit=3 * options.limit)
            for peer in (_ckmeans, _fast1dkmeans)
        }
        row = {"levels": levels, "seconds": seconds}
        row |= {name: result[0] if result else f"> {3 * options.limit:g}" for name, result in peers.items()}
        if finished := [result[0] for result in peers.values() if result]:
            row["speed-up"] = min(finished) / seconds
        if peers["ckmeans"]:
            row["error above exact (%)"] = 100 * (error / peers["ckmeans"][1] - 1)
        rows.append(row)
    return rows


def _weights(path):
    from safetensors.numpy import load_file

    return {name: each for name, each in load_file(path).items() if each.ndim > 1 and each.dtype.kind == "f"}


def _report(path):
    from largecommot.cli.main import run

    threadpool_limits(1)
    began = time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()):
        assert run(["model", str(path), "--bits", "3", "--formats", _FORMATS, "--quiet"]) == 0
    return time.perf_counter() - began, peak_megabytes()


def model(options):
    from huggingface_hub import hf_hub_download
    from safetensors.numpy import save_file

    path = hf_hub_download(_MODEL, "model.safetensors")
    with checked_out(options.baseline) as package:
        pairs = [(isolated(_report, path, package=package), isolated(_report, path)) for _ in range(2)]
    (before, held), (seconds, megabytes) = map(min, zip(*pairs, strict=True))
    tensors = _weights(path)
    largest = max(tensor.nbytes for tensor in tensors.values()) / 1e6
    with tempfile.TemporaryDirectory() as folder:
        for copy in range(10):
            scaled = {f"{copy}.{name}": tensor * np.float32(1 + copy / 20) for name, tensor in tensors.items()}
            save_file(scaled, Path(folder, f"{copy}.safetensors"))
        tenfold, most = isolated(_report, folder)
    return [
        {"work": f"model at {options.baseline}", "seconds": before, "ratio": before / seconds, "peak MB": held},
        {"work": "model", "seconds": seconds, "ratio": 1.0, "peak MB": megabytes},
        {
            "work": f"ten times the tensors, the largest {largest:.0f} MB",
            "seconds": tenfold,
            "ratio": tenfold / seconds,
            "peak MB": most,
        },
    ]
