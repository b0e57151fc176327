import argparse
from pathlib import Path

from matplotlib.figure import Figure
from reporting import markdown
from threadpoolctl import threadpool_limits

from largecommot.base.tables import csv_text
from paper import figures
from paper.table import table_rows


def main() -> None:
    parser = argparse.ArgumentParser("scripts/reproduce-paper", description="Write Table I and Figures 1 to 4.")
    parser.add_argument("--out", type=Path, default=Path("paper-results"), help="folder (default: paper-results)")
    folder = parser.parse_args().out
    folder.mkdir(parents=True, exist_ok=True)
    threadpool_limits(1)
    rows = table_rows()
    (folder / "table1.csv").write_text(csv_text({name: [row[name] for row in rows] for name in rows[0]}))
    report = ["Table I", markdown(rows)]
    print(*report, sep="\n\n", flush=True)
    for number, draw in enumerate([figures.curves, figures.marginals, figures.residuals, figures.straight_segment], 1):
        figure = Figure(figsize=(12, 3.8), dpi=110, layout="constrained")
        report.append(f"Figure {number}: {draw(figure)}")
        figure.savefig(folder / f"figure{number}.png")
        print(report[-1], flush=True)
    (folder / "results.md").write_text("\n\n".join(report) + "\n")
    print(f"Wrote {folder}.")


main()
