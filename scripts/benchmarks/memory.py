"""Fields beside codecs and reverse water-filling, and the reading of large stores beside `dask.array.histogram`."""

import multiprocessing
import tempfile
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
from scipy import fft, ndimage

import largecommot as lc
from benchmarks.measure import isolated, peak_megabytes

Rows = list[dict[str, object]]
_PHOTOGRAPHS = ("camera", "coins", "astronaut", "coffee", "chelsea", "rocket")
# The Met Office's models, from the package iris-sample-data.
_SIMULATIONS = {
    "potential temperature": ("hybrid_height.nc", "air_potential_temperature"),
    "air temperature": ("A1B_north_america.nc", "air_temperature"),
    "electron density": ("space_weather.nc", "Ne"),
}
_BOUNDING: dict[str, Callable[[np.ndarray, float], bytes]] = {
    "SZ3": lambda data, error: imagecodecs.sz3_encode(data, mode="abs", abs=error),
    "zfp": lambda data, error: imagecodecs.zfp_encode(data, mode="a", level=error),
}


def _smooth(side: int) -> np.ndarray:
    field = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(side,) * 3), 3)
    return (10 * field / field.std()).astype(np.float32)


def _coded(data: np.ndarray) -> Iterator[tuple[str, bytes, np.ndarray]]:
    if data.dtype == np.uint8:
        for quality in (30, 75, 90):
            code = imagecodecs.jpeg8_encode(data, level=quality, optimize=True)
            yield "JPEG", code, imagecodecs.jpeg8_decode(code)
        for decibels in (30, 36, 42):
            code = imagecodecs.jpeg2k_encode(data, level=decibels, reversible=False)
            yield "JPEG 2000", code, imagecodecs.jpeg2k_decode(code)
        return
    for error in (1, 0.1, 0.01):
        code = imagecodecs.sz3_encode(data, mode="abs", abs=error)
        yield "SZ3", code, imagecodecs.sz3_decode(code, data.shape, data.dtype)
    for error in (5, 0.5, 0.05):
        code = imagecodecs.zfp_encode(data, mode="a", level=error)
        yield "zfp", code, imagecodecs.zfp_decode(code)


def codecs(options: Namespace) -> Rows:
    """Each codec has three settings."""
    import skimage.data

    rows: Rows = []
    x, y, z = np.ix_(*[np.linspace(0, 1, 128, dtype=np.float32)] * 3)
    spiky = np.exp(_smooth(128) / 5)
    sets = {"smooth 128^3": _smooth(128), "its exponential": 10 * spiky / spiky.std()}
    sets["a ball on a ramp"] = (20 * (x**2 + y**2 + z**2 < 0.7) + 6 * x).astype(np.float32)
    for name, data in (sets | {name: getattr(skimage.data, name)() for name in _PHOTOGRAPHS}).items():
        problem = lc.Problem.from_field(data)
        results: dict[str, list[tuple[float, float]]] = {}
        for codec, code, decoded in _coded(data):
            error = np.mean((decoded - data.astype(float)) ** 2)
            results.setdefault(codec, []).append(
                (8 * len(code) / data.size, lc.solve(problem, distortion=error).rate_bits)
            )
        for codec, pairs in results.items():
            theirs, ours = np.transpose(pairs)
            figures = {"Its bits": theirs, "Achievable": ours, "Ratio": ours / theirs}
            rows.append({"Data": name, "Codec": codec} | {key: _listed(values, 2) for key, values in figures.items()})
    return rows


def max_errors(options: Namespace) -> Rows:
    """Each maximum is a share of the range of the values. A photograph's first is 0, against PNG."""
    import skimage.data

    sets = {"smooth 128^3": _smooth(128), "its exponential": np.exp(_smooth(128) / 5)}
    sets |= {name: _simulated(*where) for name, where in _SIMULATIONS.items()}
    rows: Rows = []
    for name, data in (sets | {name: getattr(skimage.data, name)() for name in _PHOTOGRAPHS}).items():
        is_picture = data.dtype == np.uint8
        errors = [1.0, 3.0, 10.0] if is_picture else (float(np.ptp(data)) * np.array([1e-4, 1e-3, 1e-2])).tolist()
        problem = lc.Problem.from_field(data)
        ours = lc.sweep(problem, max_errors=errors).rate_bits
        real = data.astype(np.float32)
        row: dict[str, object] = {"Data": name, "Achievable bits": _listed(ours, 2)}
        for codec, encode in _BOUNDING.items():
            row[f"Over {codec}"] = _listed(ours * data.size / [8 * len(encode(real, error)) for error in errors], 2)
        if is_picture:
            png = 8 * len(imagecodecs.png_encode(data, level=9)) / data.size
            row["No error, over PNG"] = f"{lc.solve(problem, distortion=0).rate_bits / png:.2f}"
        rows.append(row | {"No error, over PNG": row.get("No error, over PNG", "")})
    return rows


def _simulated(file: str, variable: str) -> np.ndarray:
    import iris_sample_data
    import xarray

    with xarray.open_dataset(Path(iris_sample_data.path, file), decode_times=False) as dataset:
        return dataset[variable].to_numpy().astype(np.float32)


def _listed(values: Any, digits: int) -> str:
    return " / ".join(f"{value:.{digits}f}" for value in values)


def _pole(frequency: np.ndarray, radius: float) -> np.ndarray:
    return 1 / np.abs(1 - radius * np.exp(1j * frequency)) ** 2


def gaussian_fields(options: Namespace) -> Rows:
    """A field that is cut from a larger one is not periodic."""
    cases: dict[str, tuple[tuple[int, ...], Callable[..., np.ndarray], bool]] = {
        "white noise": ((512, 512), lambda a, b: 1 + 0 * (a + b), False),
        "a resonance, cut": ((1_000_003,), lambda k: _pole(k - 0.7, 0.98) * _pole(k + 0.7, 0.98), True),
        "separable, cut": ((1024, 1024), lambda a, b: _pole(a, 0.95) * _pole(b, 0.7), True),
        "stretched power law, cut": ((1000, 1213), lambda a, b: (0.01 + 9 * a**2 + b**2) ** -1.5, True),
        "power law": ((256,) * 3, lambda a, b, c: (0.01 + a**2 + b**2 + c**2) ** -2, False),
        "smooth": ((256,) * 3, lambda a, b, c: np.exp(-9 * (a**2 + b**2 + c**2)), False),
        "four axes": ((48,) * 4, lambda *k: (0.1 + sum(own**2 for own in k)) ** -2.5, False),
        "smooth, cut": ((128,) * 3, lambda a, b, c: np.exp(-9 * (a**2 + b**2 + c**2)), True),
        "oblique, cut": ((128,) * 3, lambda a, b, c: (0.1 + 4 * (a + c) ** 2 + b**2 + (a - c) ** 2) ** -2, True),
        "oblique": (
            (1024, 1024),
            lambda a, b: (0.01 + 4 * (a + b) ** 2 + (a - b) ** 2) ** -1.5,
            False,
        ),
    }
    rows: Rows = []
    for name, (shape, spectrum, cut) in cases.items():
        whole = [length * (1 + cut) for length in shape]
        power = spectrum(*np.ix_(*(2 * np.pi * fft.fftfreq(length) for length in whole)))
        power /= power.mean()
        field = fft.ifftn(fft.fftn(np.random.default_rng(0).normal(size=whole)) * np.sqrt(power)).real
        problem = lc.Problem.from_field(field[tuple(map(slice, shape))].astype(np.float32))
        ratios = [
            lc.solve(problem, distortion=np.minimum(power, level).mean()).rate
            / (0.5 * np.log(np.maximum(power / level, 1)).mean())
            for level in (0.1, 0.01, 1e-4)
        ]
        rows.append({"Spectrum": name, "Shape": " x ".join(map(str, shape)), "Over water-filling": _listed(ratios, 3)})
    return rows


def _seconds(call: Callable[[], Any]) -> float:
    began = time.perf_counter()
    call()
    return time.perf_counter() - began


def _field_times() -> dict[str, object]:
    field = _smooth(256)
    lc.solve(lc.Problem.from_field(field[:9, :9]), rate=1)
    transform = min(_seconds(lambda: fft.dctn(field, norm="ortho")) for _ in range(3))
    point = min(_seconds(lambda: lc.solve(lc.Problem.from_field(field), distortion=0.01)) for _ in range(2))
    curve = min(_seconds(lambda: lc.sweep(lc.Problem.from_field(field), points=25)) for _ in range(2))
    small = _smooth(128)
    means = min(_seconds(lambda: lc.sweep(lc.Problem.from_field(small))) for _ in range(3))
    maximum = min(_seconds(lambda: lc.sweep(lc.Problem.from_field(small), max_errors=[0.1])) for _ in range(3))
    return {
        "One maximum over a curve, 128^3, at most 3": f"{maximum / means:.2f}",
        "Cosine transform, s": f"{transform:.2f}",
        "First point, s": f"{point:.2f}",
        "Ratio, at most 25": f"{point / transform:.1f}",
        "Curve over first point, at most 3": f"{curve / point:.2f}",
    }


def field_speed(options: Namespace) -> Rows:
    return [isolated(_field_times)]


def _read(path: Path, how: str, workers: int) -> tuple[float, float]:
    """Return the seconds for each pass, and the largest peak of any process."""
    import dask.array
    from distributed import Client

    with Client(
        n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address=None, memory_limit=0
    ) as client:
        client.run(lambda: lc.read_problem("gaussian") and None)
        if how == "histogram":
            counts = dask.array.histogram(dask.array.from_zarr(path), bins=16_384, range=(-7, 7))[0]
            seconds = _seconds(counts.compute)
        else:
            seconds = _seconds(lambda: lc.read_problem(path, client=client, **{how: True})) / 2
        return seconds, max(peak_megabytes(), *client.run(peak_megabytes).values())


def reading(options: Namespace) -> Rows:
    """The stores are written into the temporary folder, and take 9 GB."""
    import dask.array

    rows: Rows = []
    with tempfile.TemporaryDirectory() as folder:
        for slices, runs in ((192, (2,)), (1920, (1, 2))):
            path = Path(folder, f"{slices}.zarr")
            noise = dask.array.random.default_rng(0).standard_normal(
                (slices, 1024, 1024), chunks=(64, 256, 256), dtype="f4"
            )
            noise.to_zarr(path, compressors=None)
            for workers in runs:
                times = {how: _in_process(path, how, workers) for how in ("histogram", "flatten", "field")}
                for how, (seconds, megabytes) in times.items():
                    row = {
                        "GB": f"{noise.nbytes / 1e9:.1f}",
                        "Workers": workers,
                        "Job": how,
                        "A pass, s": f"{seconds:.1f}",
                    }
                    rows.append(
                        row
                        | {"Ratio, at most 1.5": f"{seconds / times['histogram'][0]:.2f}", "Peak MB": round(megabytes)}
                    )
    return rows


def _in_process(*arguments: Any) -> Any:
    """Unlike those of `isolated`, this process may start workers."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_read, *arguments).result()
