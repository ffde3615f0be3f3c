"""Draws the plot that opens the page of benchmarks, from that page's own tables."""

import re
from pathlib import Path

from matplotlib.figure import Figure

PAGE = Path(__file__).parent.parent / "docs" / "explanation" / "benchmarks.md"


def name_of(row):
    """The problem of a table's row, in words."""
    if "qubits, Kraus rank" in row:
        qubits, rank = row["qubits, Kraus rank"].split(", ")
        return f"2 channels: {qubits} {'qubit' if qubits == '1' else 'qubits'}, Kraus rank {rank}"
    problem, size = list(row.values())[:2]
    problem = re.sub(r"`|\(.*\)", "", problem) + ", ppt" * ("ppt" in problem)
    if "dimension, families, members" in row:
        dim, count, members = size.split(", ")
        bound = ", max_error" * ("max_error" in row["criterion"])
        return f"{problem}{bound}: {members} states in {count} families, dimension {dim}"
    if numbers := re.fullmatch(r"(\d+), (\d+), (\d+)", size):
        dim, count, rank = numbers.groups()
        states = "pure states" if rank == "1" else f"states of rank {rank}"
        size = f"{count} {states}, dimension {dim}"
    return f"{problem}: {size}"


def leads():
    """Our lead for each row of each table that has one."""
    for table in re.findall(r"(?:^\|.*\n)+", PAGE.read_text(encoding="utf-8"), re.MULTILINE):
        headings, _, *rows = (line[2:-2].split(" | ") for line in table.splitlines())
        if "lead" in headings:
            for row in (dict(zip(headings, cells)) for cells in rows):
                yield float(row["lead"].removesuffix("x")), name_of(row)


if __name__ == "__main__":
    values, names = zip(*sorted(leads()))
    figure = Figure(figsize=(8.5, 0.24 * len(names) + 0.8), layout="constrained")
    axes = figure.subplots()
    colours = ["tab:blue" if value >= 1 else "tab:red" for value in values]
    bars = axes.barh(names, [value - 1 for value in values], left=1, color=colours)
    axes.bar_label(bars, [f"{value:g}×" for value in values], padding=3, size="small")
    axes.axvline(1, color="black", linewidth=1)
    axes.set(xscale="log", xlim=(min(*values, 1) / 2, 2.5 * max(values)), ymargin=0.01)
    axes.set_xticks([1, 10, 100], ["1", "10", "100"])
    axes.set_xlabel("times faster than the fastest peer")
    axes.tick_params(axis="y", labelsize="small")
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(PAGE.with_name("speed.png"), dpi=100)
