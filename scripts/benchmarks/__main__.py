import argparse
import os
from pathlib import Path
from unittest import mock

from reporting import markdown

import largecommot as lc
from benchmarks import (
    coding,
    curves,
    defaults,
    dimensions,
    distortions,
    family,
    many_sources,
    memory,
    paths,
    plans,
    questions,
    speed,
    suites,
    sweeps,
)

SUITES = {
    "baseline": speed.baseline,
    "curves": curves.curves,
    "curve-workers": curves.on_workers,
    "curve-peer": paths.against_peer,
    "sources": many_sources.many_sources,
    "stages": paths.stages,
    "tenfold": paths.tenfold,
    "cliffs": paths.cliffs,
    "distortions": distortions.distortions,
    "tight": distortions.tight,
    "rates": speed.rates,
    "awkward": speed.awkward,
    "many": speed.many,
    "cores": speed.cores,
    "large": suites.large,
    "files": suites.files,
    "text": suites.text,
    "scaling": suites.scaling,
    "peers": suites.others,
    "paper": suites.paper,
    "workers": lambda options: sweeps.worker_rows(),
    "continuous": questions.continuous,
    "distributions": defaults.distributions,
    "samples": defaults.samples,
    "limits": questions.limits,
    "pullback": questions.pullback,
    "wyner-ziv": questions.wyner_ziv,
    "fields": memory.codecs,
    "max-errors": memory.max_errors,
    "gaussian-fields": memory.gaussian_fields,
    "field-speed": memory.field_speed,
    "reading": memory.reading,
    "codebooks": coding.codebooks,
    "model": coding.model,
    "plans": plans.plans,
    "gaussians": dimensions.gaussians,
    "mixtures": dimensions.mixtures,
    "patches": dimensions.patches,
    "fitting": dimensions.fitting,
    "capacity": family.capacity,
    "perception": family.perception,
    "realism": family.realism,
    "bottleneck": family.bottleneck,
    "gpu": suites.gpu,
}


def main() -> None:
    parser = argparse.ArgumentParser("scripts/benchmark", description="Measure speed and memory, on Linux.")
    parser.add_argument(
        "suites", nargs="*", metavar="SUITE", help=f"any of: {', '.join(SUITES)} (default: all on the CPU)"
    )
    parser.add_argument("--baseline", default="75a47cf", metavar="COMMIT", help="to race (default: release 0.7.0)")
    parser.add_argument("--data", type=Path, help="a folder with wavelet_details.npy and pixel_pairs.npy")
    parser.add_argument("--device", default="cpu", help="cuda or cuda:N compares that GPU with the CPU")
    parser.add_argument("--limit", type=float, default=20, help="seconds for each peer (default: 20)")
    parser.add_argument("--out", type=Path, default=Path("benchmark-results"), help="where tables and plots go")
    options = parser.parse_args()
    chosen = options.suites or (["gpu"] if options.device != "cpu" else [name for name in SUITES if name != "gpu"])
    if unknown := set(chosen) - set(SUITES):
        parser.error(f"no suite {unknown.pop()!r}; choose among {', '.join(SUITES)}")
    if "gpu" in chosen:
        options.device = "cuda" if options.device == "cpu" else options.device
        try:
            lc.solve(lc.Problem.from_matrix([1], [[0]]), rate=0, device=options.device)
        except lc.LargecommotError as error:
            parser.error(str(error))
    options.out.mkdir(parents=True, exist_ok=True)
    for name in chosen:
        # A plain Dask cluster leaves its setting of the allocator in the environment, and that would slow later suites.
        with mock.patch.dict(os.environ):
            table = markdown(SUITES[name](options))
        (options.out / f"{name}.md").write_text(table + "\n")
        print(f"\n{name}\n\n{table}\n", flush=True)


if __name__ == "__main__":
    main()
