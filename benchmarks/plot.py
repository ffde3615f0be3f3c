"""Draws the plot that opens the page of benchmarks, from that page's own tables."""

import re
from pathlib import Path

from matplotlib.figure import Figure

PAGE = Path(__file__).parent.parent / "docs" / "explanation" / "benchmarks.md"
SIZE = "dimension, states, rank"


def seconds(cell):
    number, unit = re.search(r"([\d.]+) (m?s)$", cell).groups()
    return float(number) * (1e-3 if unit == "ms" else 1)


def races():
    """The unknowns, our time and the fastest peer's, for each row about states."""
    for table in re.findall(r"(?:^\|.*\n)+", PAGE.read_text(encoding="utf-8"), re.MULTILINE):
        names, _, *rows = (line[2:-2].split(" | ") for line in table.splitlines())
        if SIZE in names and "fastest peer" in names:
            for row in (dict(zip(names, cells)) for cells in rows):
                if size := re.fullmatch(r"(\d+), (\d+), \d+", row[SIZE]):
                    dim, count = map(int, size.groups())
                    yield count * dim**2, seconds(row["ours"]), seconds(row["fastest peer"])


if __name__ == "__main__":
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    ordered = sorted(races())
    _, ours, peers = zip(*ordered)
    places = range(len(ordered))
    axes.vlines(places, ours, peers, color="0.8", zorder=0)
    axes.plot(places, peers, "s", color="tab:orange", label="the fastest peer")
    axes.plot(places, ours, "o", color="tab:blue", label="qiskit-optdetect")
    axes.set_xticks(places, [f"{unknowns:,}" for unknowns, _, _ in ordered], rotation=60)
    axes.set(yscale="log", xlabel="problems, by size: states · dimension²")
    axes.set_ylabel("seconds")
    axes.legend()
    figure.savefig(PAGE.with_name("speed.png"), dpi=100)
