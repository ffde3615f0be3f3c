"""Real qubit states and their measurement, as vectors in a plane."""

from typing import TYPE_CHECKING

import numpy as np

from qiskit_optdetect.channels import AnyResult
from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.formats import Plain
from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.povm import POVM, square_root_measurement
from qiskit_optdetect.visualization.canvas import (
    BLUE,
    GREEN,
    LETTER,
    ORANGE,
    PLAIN,
    add_legend,
    canvas,
    font_size,
    lines_in,
    of_states,
    require_one_qubit,
)
from qiskit_optdetect.visualization.lettering import LINE, MAX_NAMED, Lettering, tags_for
from qiskit_optdetect.visualization.sphere import plot_bloch

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["plot_bloch", "plot_vectors"]  # Both were released in this module.


def plot_vectors(result: AnyResult, *, ax: "Axes | None" = None) -> "Figure":
    """Figure 1 of Eldar, Megretski and Verghese, for real pure states of one qubit.

    It shows the weighted states √p_i |ψ_i⟩, and the vectors |μ_i⟩ with Π_i = |μ_i⟩⟨μ_i| of the
    optimal and of the square-root measurement. An inconclusive outcome is marked "?".

    Args:
        result: A result for real pure states of one qubit. For channels, the states that come out
            are shown.
        ax: The matplotlib axes to draw into. By default a new figure is made.

    Raises:
        InvalidInputError: The states are not real, pure and of one qubit.

    Example:
        >>> figure = plot_vectors(OptimalDiscrimination(["0", "+", "1"]).solve())
    """
    result = of_states(result)
    solved, ensemble = result._solved, result.ensemble
    require_one_qubit(ensemble.dim)
    states = solved.source.states
    if max(ensemble.ranks) > 1 or np.abs(states.dense().imag).max() > tolerances.HERMITIAN:
        raise InvalidInputError("The states are mixed or complex. Use plot_bloch for those.")
    weighted = _real(states.scaled(ensemble.priors).rows)
    names = solved.scoring.outcome_labels()
    # Each family is thinner than the last, so that arrows which coincide all stay visible.
    families = [
        ("weighted states", BLUE, "-", 7, states.with_rows(weighted), ensemble.labels),
        ("optimal", ORANGE, "--", 2.8, _pieces(result.povm), names),
        ("square-root", GREEN, "-", 1, _pieces(square_root_measurement(ensemble)), ensemble.labels),
    ]
    scale = 1 if len(weighted) <= MAX_NAMED else 0.4
    key = tags_for(ensemble.labels if scale == 1 else [])[1]
    with canvas(ax, (5.2, 5.2 + 0.2 * len(key.splitlines()))) as axes:
        scale *= min(1, lines_in(axes)[1] * font_size() / 250)  # Thinner arrows in small axes.
        axes.axhline(0, color="0.85", zorder=0)
        axes.axvline(0, color="0.85", zorder=0)
        tips: list[tuple[Array, str, str]] = []
        for family, colour, line, thickness, factors, labels in families:
            style: Plain = {
                "color": colour,
                "alpha": 0.45 if thickness > 5 else 1,
                "solid_capstyle": "butt",
            }
            axes.plot([], [], line, label=family, linewidth=thickness, **style)
            for vector, owner in zip(_real(factors.rows), factors.owners):
                if owner < len(weighted) and vector @ weighted[owner] < 0:
                    vector = -vector  # The sign is free; point it towards its state.
                head = 3, 0, np.degrees(np.arctan2(vector[1], vector[0])) - 90
                axes.plot(*np.outer(vector, [0, 1]), line, linewidth=scale * thickness, **style)
                axes.plot(*vector, marker=head, ms=scale * (3 + 6 * thickness**0.5), mew=0, **style)
                tips.append((vector, labels[owner], colour))
        axes.set(
            aspect="equal",
            adjustable="datalim",
            xlabel="amplitude of |0⟩",
            ylabel="amplitude of |1⟩",
        )
        add_legend(axes)
        _name(axes, tips, len(weighted) <= MAX_NAMED)
    figure: Figure = axes.figure
    return figure


def _name(axes: "Axes", tips: list[tuple[Array, str, str]], named: bool) -> None:
    """From the outside in, name each tip unless a longer vector covers it and has its name.

    The frame is then made to hold all names.
    """
    vectors = np.array([[0, 0], *(vector for vector, _, _ in tips)])
    names = [label for _, label, _ in tips if named and label != "inconclusive"]
    tags, key = tags_for(names, lines_in(axes)[0])
    tags["inconclusive"] = "?"
    if key:
        below = {"xycoords": axes.xaxis.label, "textcoords": "offset points", **PLAIN}
        axes.annotate(key, (0.5, 0), (0, -3), ha="center", va="top", size="small", **below)
    # The vectors get what the names on either side leave of the axes.
    room = np.array(lines_in(axes))
    longest = LETTER * max(map(len, tags.values()))
    left_over = np.maximum(room - [4 + 1.5 * longest, 5], room / 3)
    height = LINE * (np.ptp(vectors, axis=0) / left_over).max()
    is_tight = 3 * longest > room[0]
    if is_tight:  # Then only the states are named, and "don't know".
        tips = [tip for tip in tips if tip[2] == BLUE or tip[1] == "inconclusive"]
    lettering = Lettering(height, [share * v for v in vectors for share in np.linspace(0.3, 1, 12)])
    seen: list[tuple[Array, str]] = []
    labelled = sorted(tips, key=lambda tip: -np.linalg.norm(tip[0])) if named else []
    for vector, label, colour in labelled:
        direction = vector / max(float(np.linalg.norm(vector)), tolerances.ROUNDING)
        if not any(label == name and direction @ other > 0.999 for other, name in seen):
            seen.append((direction, label))
            centre = lettering.place(tags[label], vector, direction)
            if centre is not None:
                axes.text(
                    centre[0],
                    centre[1],
                    tags[label],
                    ha="center",
                    va="center",
                    color=colour,
                    **PLAIN,
                )
    centres, halves = np.hsplit(np.array(lettering.boxes), 2)
    low, high = (centres - halves).min(axis=0) - height, (centres + halves).max(axis=0) + height
    axes.update_datalim([low, high])
    axes.margins(0)


def _pieces(povm: POVM) -> Factors:
    return Factors(povm.dilate().isometry, np.array(povm.ranks))


def _real(rows: Array) -> Array:
    """Rows that are real up to a phase each, without it."""
    real: Array = (rows * np.exp(-0.5j * np.angle((rows**2).sum(axis=1, keepdims=True)))).real
    return real
