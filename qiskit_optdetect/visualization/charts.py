"""Pictures of probabilities."""

import textwrap
from typing import TYPE_CHECKING

import numpy as np
from qiskit.providers import BackendV2

from qiskit_optdetect.channels import AnyResult, ChannelResult
from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.limits import whole_number
from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.execution import statistics
from qiskit_optdetect.execution.verification import Verification
from qiskit_optdetect.strategies.scoring import Kind
from qiskit_optdetect.synthesis.family import CircuitRequest
from qiskit_optdetect.synthesis.layout.placement import Site
from qiskit_optdetect.visualization.canvas import (
    BLUE,
    GREY,
    LETTER,
    ORANGE,
    add_legend,
    canvas,
    font_size,
    label_ticks,
    lines_in,
    of_states,
    room_for,
    tally_of,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_ROWS = {"state": "state sent", "channel": "channel in the box"}
_MAX_ANNOTATED = 17
_SMALLEST_FONT = 0.6  # As a share of font.size.
_FAINTEST = 1e-3  # A colour scale that went lower would flatten the large values.
_KINDS: dict[Kind, str] = {"success": "#A6CEE3", "error": "#F4A582", "inconclusive": "#D9D9D9"}


def plot_verification(verification: Verification, *, ax: "Axes | None" = None) -> "Figure":
    """Each state's predicted and observed success, with 95% intervals.

    Where the strategy may answer "don't know", errors and inconclusive answers stand beside it.

    Args:
        verification: What `verify` or `analyze` returned.
        ax: The matplotlib axes to draw into. By default a new figure is made.

    Example:
        >>> run = OptimalDiscrimination(["0", "+"]).solve().verify(shots=100)
        >>> figure = plot_verification(run)
    """
    tally = tally_of(verification)
    labels = tally.labels
    kinds = list(_KINDS)[: 3 if tally.scoring.inconclusive else 1]
    width = 0.8 / len(kinds)
    with canvas(
        ax,
        (
            room_for(labels) / 2 + min(10, 4.6 + 0.25 * len(labels) * len(kinds)),
            3.8 + 0.75 * room_for(labels),
        ),
    ) as axes:
        for k, kind in enumerate(kinds):
            places = np.arange(len(labels)) + (k - (len(kinds) - 1) / 2) * width
            weights = [tally.weights(kind, state) for state in range(len(labels))]
            columns = {
                name: np.array([statistics.estimate(weight, matrix) for weight in weights])
                for name, matrix in tally.columns().items()
            }
            observed, (basis, expected) = columns.pop("observed"), columns.popitem()
            name = kind if len(kinds) > 1 else basis
            axes.bar(places, expected, 0.9 * width, label=name, color=_KINDS[kind])
            for name, values in columns.items():
                axes.bar(
                    places,
                    values,
                    0.9 * width,
                    label=None if k else name,
                    fill=False,
                    edgecolor=GREY,
                )
            intervals = np.array([statistics.interval(w, verification.counts) for w in weights]).T
            small = len(labels) * len(kinds) > 24
            axes.errorbar(
                places,
                observed,
                np.abs(intervals - observed),
                fmt="o",
                color="black",
                ms=2 if small else 4,
                capsize=0 if small else 4,
                zorder=3,
                clip_on=False,
                label=None if k else "observed, 95%",
            )
        name, remark = "success probability", ""
        if len(kinds) > 1:
            name, remark = "probability", f"(bars: {basis})"
        axes.set(xlabel=_ROWS[tally.item], ylim=(0, None))
        add_legend(axes)
        label_ticks(axes.xaxis, labels)
        axes.set_ylabel(_wrapped(name, axes, remark))
    figure: Figure = axes.figure
    return figure


def plot_confusion_matrix(
    source: AnyResult | Verification, *, ax: "Axes | None" = None
) -> "Figure":
    """P(outcome | state): predicted for a result, observed for a verification.

    The colours are logarithmic, so that a rare error shows.

    Args:
        source: A result, or what `verify` or `analyze` returned.
        ax: The matplotlib axes to draw into. By default a new figure is made.

    Example:
        >>> figure = plot_confusion_matrix(OptimalDiscrimination(["0", "+"]).solve())
    """
    if isinstance(source, Verification):
        tally = tally_of(source)
        matrix, meaning, item = tally.observed, "observed frequency", tally.item
        labels, outcomes = tally.labels, tally.scoring.outcome_labels()
    else:
        solved, matrix, meaning = of_states(source)._solved, source.confusion_matrix, "probability"
        item = "channel" if isinstance(source, ChannelResult) else "state"
        labels, outcomes = solved.source.labels, solved.scoring.outcome_labels()
    side, room = min(8, 3 + 0.33 * max(matrix.shape)), room_for(outcomes)
    with canvas(ax, (side + 1 + room_for(labels), side + 0.75 * room)) as axes:
        from matplotlib import colormaps
        from matplotlib.colors import ListedColormap, LogNorm

        occurs = matrix > tolerances.CIRCUIT
        norm = LogNorm(
            min(max(matrix[occurs].min(), _FAINTEST) / 4, matrix.max() / 100), matrix.max()
        )
        shades = colormaps["Blues"](np.linspace(0.1, 1, 256))  # The faintest is not yet white.
        shown = np.ma.masked_array(matrix, ~occurs)
        image = axes.imshow(shown, cmap=ListedColormap(shades), norm=norm, aspect="auto")
        axes.set(xlabel="outcome", ylabel=_ROWS[item])
        bar = axes.figure.colorbar(image, ax=axes, format="%g")
        for _ in range(2):  # Each of these takes room from the others.
            label_ticks(axes.xaxis, outcomes)
            label_ticks(axes.yaxis, labels)
            bar.set_label(_wrapped(meaning, axes, "(log; white is 0)"))
        if max(matrix.shape) <= _MAX_ANNOTATED:
            _annotate(axes, matrix, norm(shown) > 0.6)
    figure: Figure = axes.figure
    return figure


def _wrapped(name: str, axes: "Axes", remark: str = "") -> str:
    """A label for an upright axis, in as many lines as the height needs."""
    letters = max(12, int(1.1 * lines_in(axes)[1] / LETTER))
    if len(name) + len(remark) < letters:
        return f"{name} {remark}".strip()
    return "\n".join(textwrap.wrap(name, letters) + textwrap.wrap(remark, letters))


def _annotate(axes: "Axes", matrix: Array, is_dark: Array) -> None:
    """Write each number into its cell, unless that would take too small a font."""
    texts = {
        tuple(cell): _brief(matrix[tuple(cell)])
        for cell in np.argwhere(matrix > tolerances.CIRCUIT)
    }
    width, height = np.divide(lines_in(axes), matrix.shape[::-1])
    share = min(1, 0.9 * height, width / (LETTER * max(map(len, texts.values()))))
    if share < _SMALLEST_FONT:
        return
    for (row, column), text in texts.items():
        colour = "white" if is_dark[row, column] else "black"
        axes.text(
            column, row, text, ha="center", va="center", color=colour, size=share * font_size()
        )


def _brief(probability: float) -> str:
    """Short enough for a cell, without making a small number 0."""
    nearest = min(probability, 1 - probability)
    if nearest < 0.0005:
        return f"{probability:.0e}".replace("e-0", "e-") if probability < 0.5 else "1"
    return f"{probability:.{3 if nearest < 0.0095 else 2}f}".removeprefix("0")


def plot_gate_budget(
    result: AnyResult,
    *,
    max_two_qubit_gates: int | None = None,
    backend: BackendV2 | None = None,
    ax: "Axes | None" = None,
) -> "Figure":
    """The best objective within each number of two-qubit gates, without noise.

    Args:
        result: A result whose strategy allows a gate budget. For channels, only the gates of the
            last measurement are counted.
        max_two_qubit_gates: The largest budget to show. By default it is the count of the exact
            circuit.
        backend: A device whose coupling map the circuits must keep to.
        ax: The matplotlib axes to draw into. By default a new figure is made.

    Example:
        >>> figure = plot_gate_budget(OptimalDiscrimination(["00", "0+", "++"]).solve())
    """
    result = of_states(result)
    name = result._solved.scoring.name or "success probability"
    site = Site.of(backend)
    if max_two_qubit_gates is None:
        max_two_qubit_gates = result._circuits.build(CircuitRequest(site)).two_qubit_gates
    budgets = range(whole_number(max_two_qubit_gates, "max_two_qubit_gates", 0) + 1)
    records = [result._circuits.build(CircuitRequest(site, max_gates=budget)) for budget in budgets]
    values = [record.performance.objective_value for record in records if record.performance]
    with canvas(ax, (5.2, 3.6)) as axes:
        axes.axhline(result.objective_value, color=ORANGE, linestyle="--", label="optimum")
        axes.plot(budgets, values, "o-", color=BLUE, ms=4, label="best circuit found")
        axes.set_xticks(budgets[:: 1 + int(2.2 * len(budgets) / lines_in(axes)[0])])
        axes.set(xlabel="two-qubit gates allowed", ylabel=name)
        axes.legend(frameon=False)
    figure: Figure = axes.figure
    return figure
