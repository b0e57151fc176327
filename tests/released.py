"""What a release stored. `python tests/released.py`, with that release installed, records it."""

import contextlib
import io
import json
import os
import pickle
import tempfile
from pathlib import Path

import numpy as np
from scipy import sparse, stats
from scipy.io import netcdf_file

import largecommot as lc
from largecommot.cli.main import run

DATA = Path(__file__).with_name("data")
ON_GRID = {"grid": True} if hasattr(lc.Problem, "on_grid") else {}
TABLE = np.array([[7, 1], [5, 3], [0, 8]]) / 8


def cubed_error(a, b):
    difference = np.abs(a - b.T)
    return difference * difference * difference


def problems():
    """One of each geometry, from exact arithmetic, so that every machine computes the same hashes."""
    x = np.arange(40.0)
    weights = 1 + x * (39 - x)
    cloud = np.stack([x % 7, x * x % 11], axis=1)
    rows = np.repeat(np.arange(40), 3)
    steps = np.tile([0, 1, 2], 40)
    ring = sparse.coo_array((1.0 * steps, (rows, (rows + steps) % 40)))
    return {
        "matrix": lc.Problem.from_matrix(weights[:5], (x[:5, None] * x[1:8] + 1) % 5),
        "sparse": lc.Problem.from_sparse(weights, ring),
        "line": lc.Problem.from_points(weights, x / 8),
        "absolute": lc.Problem.from_points(weights, x, x[::3] + 0.5, metric="absolute", max_error=6),
        "hamming": lc.Problem.from_points(weights, x, metric="hamming"),
        "grid": lc.Problem.from_grid(weights.reshape(8, 5), [x[:8], x[:5] / 2]),
        "cloud": lc.Problem.from_points(weights, cloud),
        "function": lc.Problem.from_points(weights, x / 8, metric=cubed_error),
        "samples": lc.Problem.from_samples((np.arange(3000) ** 2 % 1021) / 16, cells=64),
        "default cells": lc.Problem.from_samples((np.arange(3000) ** 2 % 1021) / 16, **ON_GRID),
        "whole samples": lc.Problem.from_samples(np.arange(3000) ** 2 % 53),
    }


def additions():
    """Return a result of each kind that came after curves."""
    line, samples = problems()["line"], np.arange(900).reshape(-1, 3) ** 2 % 1021 / 16
    return {
        "codebook": lc.codebook(line, levels=4),
        "allocation": lc.allocate([line, problems()["hamming"]], rate=1),
        "estimate": lc.estimate(samples, rates=[1, 3], components=2),
        "perception": lc.perception(line, distortion=1, limit=0.05),
        "bottleneck": lc.bottleneck(TABLE, relevance=0.1),
        "capacity": lc.capacity(TABLE),
    }


def commands(folder):
    """Write their inputs, and return the commands that keep a checkpoint of their own kind."""
    np.save(folder / "table.npy", TABLE)
    np.save(folder / "tensor.npy", np.arange(900).reshape(-1, 3) ** 2 % 1021 / 16)
    arguments = {
        "model": "tensor.npy --bits 2 --formats nf4/64",
        "estimate": "tensor.npy --rates 1,3 --components 2",
        "perception": "tensor.npy --flatten --cells 32 --limits 0.05 --distortions 300",
        "bottleneck": "table.npy --relevances 0.1",
        "capacity": "table.npy",
    }
    return {name: f"{name} {rest} --quiet --checkpoint {name}-kept" for name, rest in arguments.items()}


def resume_allocation(folder):
    return lc.allocate([problems()["line"], problems()["hamming"]], rate=1, checkpoint=folder / "allocation-kept")


def estimate_copies(folder, noise):
    """Keep a checkpoint of samples with one very common row, or with near copies."""
    rows = np.arange(900).reshape(-1, 3) ** 2 % 1021 / 16
    samples = np.vstack([rows, rows + noise if noise else np.zeros((100, 3))])
    return lc.estimate(
        samples, rates=[3], components=2, checkpoint=folder / f"{'near-copies' if noise else 'common-row'}-kept"
    )


def record_additions(folder):
    folder.mkdir()
    kept = additions()
    (folder / "objects.pickle").write_bytes(pickle.dumps(kept, protocol=4))
    kept["codebook"].save(folder / "codebook.json")
    resume_allocation(folder)
    for noise in (0, 2**-20):
        estimate_copies(folder, noise)
    with contextlib.chdir(folder):
        for name, command in commands(folder).items():
            assert run(f"{command} --out {name}.{'csv' if name == 'model' else 'json'}".split()) == 0
    for scratch in (*folder.glob("*/lock"), *folder.glob("*.npy")):
        scratch.unlink()


def other_objects():
    """Return the public objects, and the variants of results, that `record` and `additions` leave out."""
    line, matrix = problems()["line"], problems()["matrix"]
    batch = lc.solve_many([[1, 2], [3, 1]], 1 - np.eye(2), distortion=0.1)
    estimate = additions()["estimate"]
    spiked = np.append(np.arange(3000) ** 2 % 1021 / 16, 1e9)
    return {
        "batch": batch,
        "gradient": batch.gradient(),
        "blocks": lc.cut_blocks(np.arange(64).reshape(8, 8), (2, 2)),
        "estimate comparison": lc.compare(estimate, rate_bits=3, distortion=estimate.distortion[1]),
        "problem comparison": lc.compare(matrix, rate_bits=1, distortion=1),
        "outliers": lc.Problem.from_samples(spiked, cells=32),
        "realism": lc.perception(line, distortion=1, limit=0),
        "transport": lc.perception(line, distortion=1, limit=0.05, divergence="wasserstein"),
        "budget": lc.capacity(TABLE, cost=[0, 1, 2], budget=0.5),
        "entropy-coded": lc.codebook(line, rate=1),
        "errors": [lc.DeviceError("no"), lc.TooLargeError("no"), lc.InternalError("no"), lc.LargecommotError("no")],
    }


def one_of_each():
    """Return a result of every class, by the name of the class."""
    line = problems()["line"]
    curve = lc.sweep(line, points=4)
    results = [
        *additions().values(),
        curve,
        lc.solve(problems()["matrix"], distortion=1),
        lc.solve_many([[1, 2], [3, 1]], 1 - np.eye(2), distortion=0.1),
        lc.compare(curve, rate_bits=2, distortion=0.5, name="codec"),
        lc.codebook_gaps(curve, [lc.codebook(line, levels=4)]),
        lc.model_report({"layer": np.arange(900).reshape(-1, 3) ** 2 % 1021 / 16}, bits=2, formats=["int4"]),
        lc.model_report(
            {"wte.weight": np.arange(960).reshape(-1, 32) ** 2 % 1021 / 16}, bits=5, formats="q4_0"
        ).model_plan,
        lc.capacity_curve(TABLE, cost=[0, 1, 2], budgets=[0.5, 1]),
        lc.perception_curve(line, limits=[0, 0.05], distortions=[1]),
        lc.bottleneck_curve(TABLE, relevances=[0.1, 0.2]),
    ]
    results += results_of_many().values() if hasattr(lc, "sweep_many") else []
    results += [results_within()["MaxErrorCurve"]] if hasattr(lc, "MaxErrorCurve") else []
    return {type(result).__name__: result for result in results}


def results_within(**options):
    field = lc.Problem.from_field(np.arange(600).reshape(20, 30) ** 2 % 53 + np.arange(30))
    return {
        "MaxErrorCurve": lc.sweep(field, max_errors=[0, 2], **options),
        "Comparison": lc.compare(field, rate_bits=[7, 6], max_error=[0, 2]),
    }


def record_within(folder):
    """A field under maximum errors, with the checkpoint of its pass."""
    folder.mkdir()
    results = results_within(checkpoint=folder / "kept")
    (folder / "objects.pickle").write_bytes(pickle.dumps(results, protocol=4))
    for name, result in results.items():
        result.save(folder / f"{name}.json")


def coins():
    return {name: lc.Problem.from_matrix([odds, 1], 1 - np.eye(2)) for name, odds in (("fair", 1), ("bent", 3))}


def sweep_coins(**options):
    return lc.sweep_many(coins(), distortions=[0.125], atoms=True, **options)


def find_transitions(**options):
    return lc.transitions(lc.Problem.from_matrix([4, 3, 1], 1 - np.eye(3)), distortion_range=(0.24, 0.26), **options)


def results_of_many():
    curves = sweep_coins()
    return {"Curves": curves, "CurveAtoms": curves["fair"].atoms, "Transitions": find_transitions()}


def record_many(folder):
    """Many sources, atoms and transitions, with their checkpoints."""
    folder.mkdir()
    results = results_of_many()
    (folder / "objects.pickle").write_bytes(pickle.dumps(results, protocol=4))
    for name, result in results.items():
        (folder / f"{name}.json").write_text(json.dumps(result.to_document()) + "\n")
    sweep_coins(checkpoint=folder / "curves-kept")
    find_transitions(checkpoint=folder / "transitions-kept")
    for lock in folder.glob("*/lock"):
        lock.unlink()


def record_results(folder):
    folder.mkdir()
    results = one_of_each()
    (folder / "objects.pickle").write_bytes(pickle.dumps(results, protocol=4))
    for name, result in results.items():
        result.save(folder / f"{name}.json")
        result.save(folder / f"{name}.csv")


def exporting_commands(folder):
    """Write their inputs, and return the commands behind each kind of file that `--out` can write."""
    commands(folder)
    np.save(folder / "weights.npy", [3.0, 2, 1])
    np.save(folder / "cost.npy", [0.0, 1, 2])
    (folder / "joint.csv").write_text(",wet,dry\ncloud,7,1\nhaze,5,3\nsun,0,8\n")
    (folder / "codecs.csv").write_text("name,bpp,mse,year\nfirst,2,100,1992\nsecond,3,20,2000\n")
    line = "tensor.npy --flatten --cells 16"
    return {
        "solve-line.json": f"solve {line} --distortion 50",
        "solve-line.npz": f"solve {line} --distortion 50",
        "solve-line.mat": f"solve {line} --distortion 50",
        "solve-line.csv": f"solve {line} --distortion 50",
        "solve-limited.json": f"solve {line} --max-error 9 --distortion 20",
        "solve-plane.npz": "solve tensor.npy --columns 0,1 --cells 4 --distortion 200",
        "solve-matrix.json": "solve weights.npy --matrix table.npy --distortion 0.3",
        "curve.csv": f"curve {line} --points 3",
        "compare.csv": "compare curve.csv codecs.csv",
        "codebook.csv": f"codebook {line} --levels 4",
        "estimate.csv": "estimate tensor.npy --rates 1,3 --components 2",
        "model.csv": "model tensor.npy --bits 2 --formats int4,nf4/64",
        "capacity.json": "capacity table.npy --cost cost.npy --budgets 0.5,1",
        "capacity.csv": "capacity table.npy --cost cost.npy --budgets 0.5,1",
        "perception.json": f"perception {line} --limits 0,0.05 --divergence kl --distortions 100,300",
        "perception.csv": f"perception {line} --limits 0,0.05 --divergence kl --distortions 100,300",
        "bottleneck.json": "bottleneck joint.csv --relevances 0.1,0.3 --encoders encoders.csv",
        "bottleneck.csv": "bottleneck joint.csv --relevances 0.1,0.3",
    }


def record_exports(folder):
    folder.mkdir()
    (folder / "objects.pickle").write_bytes(pickle.dumps(other_objects(), protocol=4))
    printed = {}
    with contextlib.chdir(folder):
        for name, command in exporting_commands(Path()).items():
            with contextlib.redirect_stdout(io.StringIO()) as text:
                assert run(f"{command} --quiet --out {name}".split()) == 0
            printed[name] = text.getvalue()
    (folder / "printed.json").write_text(json.dumps(printed, indent=1) + "\n")
    for scratch in (*folder.glob("*.npy"), folder / "joint.csv", folder / "codecs.csv"):
        scratch.unlink()


def distortion_problems():
    """The geometries of the difference distortions: whole cells, some cells of a grid, and scattered points."""
    x = np.arange(9.0)
    weights = 1 + x * (8 - x)
    cloud = np.stack([x % 3, x * x % 5], axis=1)
    return {
        "huber": lc.Problem.from_points(weights, x / 8, metric="huber:delta=0.5"),
        "quadratic": lc.Problem.from_samples(cloud, metric=lc.metrics.Quadratic([[4, 0], [0, 1]]), outputs="grid"),
        "power": lc.Problem.from_points(weights, cloud, cloud[::4] + 0.5, metric="power:p=4", max_error=8),
    }


def record_distortions(folder):
    folder.mkdir()
    solutions = {}
    for name, problem in distortion_problems().items():
        solutions[name] = lc.sweep(problem, slopes=[2], checkpoint=folder / name, keep_solutions=True).solutions[0]
        solutions[name].save(folder / f"{name}.json")
        (folder / name / "lock").unlink(missing_ok=True)
    (folder / "solutions.pickle").write_bytes(pickle.dumps(solutions, protocol=4))


def questions():
    """A problem of each kind that asks more than R(D) of its letters, with its further limits."""
    joint = [[3, 1], [1, 3]]
    errors = 1 - np.eye(2)
    plane = stats.multivariate_t([0, 1], [[0.2, 0.1], [0.1, 0.2]], df=30)
    return {
        "panels": (lc.Problem.continuous(stats.uniform(0, 3)), None),
        "points": (lc.Problem.continuous([0.1, 0.5, 2], metric="absolute"), None),
        "limits": (lc.Problem.from_points([1, 2, 3], [0, 1, 2]), [("absolute", 0.3), (1 - np.eye(3), 0.1)]),
        "both": (lc.Problem.with_side_information(joint, errors, known_to="both"), None),
        "decoder": (lc.Problem.with_side_information(joint, errors, known_to="decoder"), None),
    }, lc.Problem.continuous(plane)


def sweep_question(problem, limits, **options):
    return lc.sweep(problem, distortions=[0.2], limits=limits, tol=0.01, **options)


def record_questions(folder):
    folder.mkdir()
    solutions = {}
    swept, plane = questions()
    for name, case in swept.items():
        solutions[name] = sweep_question(*case, checkpoint=folder / name, keep_solutions=True).solutions[0]
        (folder / name / "lock").unlink(missing_ok=True)
    for name, solution in solutions.items():
        solution.save(folder / f"{name}.json")
    # Even at rate 0 a plane's JSON is long, so only its pickle is kept.
    solutions["ellipse"] = lc.solve(plane, rate=0)
    (folder / "solutions.pickle").write_bytes(pickle.dumps(solutions, protocol=4))


def memory_problems():
    """A problem of each kind that is more than one memoryless source."""
    x = np.arange(6.0)
    return {
        "parts": lc.Problem.from_parts(
            [lc.Problem.from_points([1, 2, 3], [0, 1, 2]), problems()["matrix"]], sizes=[1, 3]
        ),
        "chain": lc.Problem.from_markov([[3, 1], [1, 3]]),
        "field": lc.Problem.from_field(np.add.outer(x * x % 17, x * x % 5)),
    }


def record_memory(folder):
    folder.mkdir()
    solutions = {}
    for name, problem in memory_problems().items():
        curve = sweep_question(problem, None, checkpoint=folder / name, keep_solutions=True)
        curve.save(folder / f"{name}-curve.json")
        solutions[name] = curve.solutions[0]
        solutions[name].save(folder / f"{name}.json")
        (folder / name / "lock").unlink(missing_ok=True)
    (folder / "solutions.pickle").write_bytes(pickle.dumps(solutions, protocol=4))
    with tempfile.TemporaryDirectory() as scratch:
        read_stores(Path(scratch), folder / "read")
    for lock in folder.glob("read/*/counts/lock"):
        lock.unlink()


def read_stores(folder, checkpoint):
    """Make every kind of pass, and return the problems. A checkpoint knows a store by its size and its time."""
    values = 1 + np.arange(300) ** 2 % 1021 / 16
    cases = {
        "cells": (values, {"cells": 64}),
        "bounds": (values, {"cells": 8, "bounds": (2, 30)}),
        "outliers": (np.append(values, 1e9), ON_GRID),
        "logarithms": (values, {"cells": 8, "metric": "itakura-saito"}),
        "sparse": (np.arange(300) % 7 * 1e7, {}),
        "missing": (np.append(values, np.nan), {"cells": 8, "skip_missing": True}),
        "points": (np.arange(300).reshape(-1, 5) % 7, {"columns": [0, 1, 2, 3, 4]}),
        "field": (np.add.outer(np.arange(6) ** 2 % 17, np.arange(6) % 5), {"field": True}),
    }
    found = {}
    for name, (array, options) in cases.items():
        path = folder / f"{name}.nc"
        with netcdf_file(path, "w") as file:
            for axis, length in enumerate(array.shape):
                file.createDimension(f"x{axis}", length)
            file.createVariable("values", "f4", tuple(file.dimensions))[:] = array
        os.utime(path, (10**9, 10**9))
        found[name] = lc.read_problem(path, checkpoint=checkpoint / name, **options)
    return found


def default_problems():
    """Samples that stand for the source itself, and samples whose grid is refined for the target."""
    values = np.arange(60) ** 2 % 1021 / 16
    return {
        "itself": lc.Problem.from_samples(values),
        "refined": lc.Problem.from_samples(values, metric="huber:delta=1"),
    }


def record_defaults(folder):
    """These pickles go through `largecommot._restore`."""
    folder.mkdir()
    kept = one_of_each()
    for name, problem in default_problems().items():
        kept[name] = lc.sweep(problem, distortions=[20], checkpoint=folder / name)
        kept[name].save(folder / f"{name}.json")
        (folder / name / "lock").unlink(missing_ok=True)
    (folder / "objects.pickle").write_bytes(pickle.dumps(kept, protocol=4))


def record(folder):
    folder.mkdir()
    kept = {}
    for name, problem in problems().items():
        curve = lc.sweep(problem, points=3, checkpoint=folder / name, keep_solutions=problem.shape[0] < 100)
        curve.save(folder / f"{name}.json")
        (folder / name / "lock").unlink(missing_ok=True)
        if curve.solutions:
            # The comparison leaves the curve's cached bounds in the pickle too.
            comparison = lc.compare(curve, rate_bits=3, distortion=curve.distortion[1])
            kept[name] = {"problem": problem, "solution": curve.solutions[1], "curve": curve, "comparison": comparison}
    seen = []
    try:
        lc.solve(problems()["line"], distortion=0.1, method="sinkhorn", max_iter=2, callback=seen.append)
    except lc.ConvergenceError as error:
        kept["others"] = {"error": error, "progress": seen[-1], "refusal": lc.InputError("no")}
    (folder / "objects.pickle").write_bytes(pickle.dumps(kept, protocol=4))
    record_additions(folder / "additions")
    record_distortions(folder / "distortions")
    record_questions(folder / "questions")
    record_memory(folder / "memory")
    record_exports(folder / "exports")
    record_results(folder / "results")
    if ON_GRID:
        record_defaults(folder / "defaults")
    if hasattr(lc, "sweep_many"):
        record_many(folder / "many")


if __name__ == "__main__":
    import released

    # Through the import, the metric function is pickled under the name by which the tests know it.
    released.record(DATA / f"release-{lc.__version__}")
