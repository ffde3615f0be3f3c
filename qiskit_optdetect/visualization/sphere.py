"""Qubit states and their measurement on the Bloch sphere."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from qiskit_optdetect.channels import AnyResult, ChannelResult
from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.formats import Plain
from qiskit_optdetect.core.linalg import PAULIS, Array
from qiskit_optdetect.ensemble import Ensemble
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.povm import POVM
from qiskit_optdetect.result import DiscriminationResult
from qiskit_optdetect.visualization.canvas import (
    BLUE,
    GREY,
    LETTER,
    ORANGE,
    PLAIN,
    add_legend,
    canvas,
    lines_in,
    require_one_qubit,
)
from qiskit_optdetect.visualization.lettering import LINE, MAX_NAMED, Lettering, tags_for

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from mpl_toolkits.mplot3d import Axes3D

_SHORT_ARROW = 0.4
_REACH = 1.72  # From the centre to the edge of the axes, in radii, if the names need no more.
_OBLIQUE = 18, 25  # Degrees of elevation and azimuth.


class _View(NamedTuple):
    """The camera's angles, and the directions that it sees as right and up."""

    elevation: float
    azimuth: float
    plane: Array

    @classmethod
    def of(cls, vectors: Array) -> "_View":
        """Face on if all vectors lie in one plane, and else oblique."""
        elevation, azimuth = np.radians(_OBLIQUE)
        normal = np.linalg.svd(np.vstack([vectors, np.zeros((2, 3))]), full_matrices=False)[2][-1]
        for way in (*np.eye(3)[[1, 2, 0]], normal):
            if np.abs(vectors @ way).max() <= tolerances.COPLANAR:
                x, y, z = way * (-1 if way[2] + way[0] - way[1] < 0 else 1)
                elevation, azimuth = np.arcsin(z), np.arctan2(y, x) if abs(z) < 1 else -np.pi / 2
                break
        right = np.array([-np.sin(azimuth), np.cos(azimuth), 0])
        up = np.cos(elevation) * np.eye(3)[2] + np.sin(elevation) * np.cross(np.eye(3)[2], right)
        return cls(np.degrees(elevation), np.degrees(azimuth), np.array([right, up]))


def plot_bloch(result: AnyResult | Ensemble | POVM, *, ax: "Axes | None" = None) -> "Figure":
    """States as dots on the Bloch sphere, and each POVM element Π as the arrow Tr(Π σ).

    A projector's arrow has length 1, and that of w·|v⟩⟨v| has length w. The arrows sum to zero.
    What lies in one plane is seen face on. Up to 16 states and answers are named, as room allows.

    Args:
        result: A result, or an `Ensemble` or a `POVM` alone, of one qubit. For channels, it shows
            the states that come out.
        ax: The matplotlib axes to draw into, which must have ``projection="3d"``. By default a new
            figure is made.

    Raises:
        InvalidInputError: The states are not of one qubit.

    Example:
        >>> figure = plot_bloch(OptimalDiscrimination(["0", "+", "r"]).solve())
    """
    if isinstance(result, ChannelResult):
        result = result.detector
    if not isinstance(result, DiscriminationResult | Ensemble | POVM):
        raise InvalidInputError(
            f"This plot got a {type(result).__name__}. Pass a result, an Ensemble or a POVM."
        )
    ensemble, povm = getattr(result, "ensemble", result), getattr(result, "povm", result)
    require_one_qubit(result.povm.dim if isinstance(result, DiscriminationResult) else result.dim)
    states, answers = list[tuple[str, Array]](), list[tuple[str, Array]]()
    if isinstance(ensemble, Ensemble):
        states = list(zip(ensemble.labels, _bloch([s.to_operator().data for s in ensemble])))
    if isinstance(povm, POVM):
        listed = zip(povm.labels, _bloch(povm.operators), povm.ranks)
        answers = [(label, arrow) for label, arrow, rank in listed if rank]
    view = _View.of(np.array([vector for _, vector in states + answers]))
    key = tags_for(
        [label for label, _ in (states + answers)[:MAX_NAMED] if label != "inconclusive"]
    )[1]
    with canvas(ax, (5.2, 5.2 + 0.2 * len(key.splitlines())), projection="3d") as axes:
        _draw_sphere(axes, view)
        if states:
            points = np.array([point for _, point in states]).T
            size = 40 if len(states) <= MAX_NAMED else 14
            axes.scatter(*points, color=BLUE, s=size, depthshade=False, label="states", zorder=5)
        tips = [(label, _draw_arrow(axes, view, label, arrow)) for label, arrow in answers]
        if any(label != "inconclusive" for label, _ in answers):
            name = "answers (length = weight)" if lines_in(axes)[0] > 30 else "answers"
            axes.plot([], [], [], color=ORANGE, linewidth=2, label=name)
        add_legend(axes, above=False)
        _name(axes, view, states, tips)
    figure: Figure = axes.figure
    return figure


def _bloch(matrices: Array | list[Array]) -> Array:
    vectors: Array = np.einsum("pji,sij->sp", PAULIS, matrices).real
    return vectors


def _draw_arrow(axes: "Axes3D", view: _View, label: str, arrow: Array) -> Array:
    """Draw one POVM element, and return the point at which its name belongs."""
    length, seen = float(np.linalg.norm(arrow)), view.plane @ arrow
    if label == "inconclusive":
        axes.plot(*np.outer(arrow, [0, 1]), "D--", color=GREY, markevery=[1], ms=6, label=label)
        return arrow
    axes.plot(*np.outer(arrow, [0, 1]), color=ORANGE, linewidth=2 if length > 0.1 else 1)
    heading = np.degrees(np.arctan2(seen[1], seen[0])) - 90
    head = (3, 0, heading) if length > tolerances.SHORTEST_ARROW else "o"
    axes.plot(*arrow[:, None], marker=head, color=ORANGE, ms=3 + 8 * min(1, 3 * length), zorder=4)
    if not tolerances.SHORTEST_ARROW < length < _SHORT_ARROW:
        return arrow
    axes.plot(*np.outer(arrow, [1, 1 / length]), ":", color=ORANGE, linewidth=0.7, alpha=0.6)
    return 0.8 * arrow / length


def _name(
    axes: "Axes3D", view: _View, states: list[tuple[str, Array]], tips: list[tuple[str, Array]]
) -> None:
    """Write the names: those of states outside the sphere, and those of answers by their arrows."""
    marks = [view.plane @ point for _, point in states]
    marks += [share * view.plane @ tip for _, tip in tips for share in np.linspace(0.2, 1, 9)]
    seen = [(name, 1.3 * axis) for name, axis in zip("xyz", np.eye(3))]
    texts = [(name, end, GREY, 0.0) for name, end in seen if np.abs(view.plane @ end).max() > 0.2]
    states = states if len(states) <= MAX_NAMED else []
    tips = [tip for tip in tips if tip[0] != "inconclusive" and len(tips) <= MAX_NAMED + 1]
    tags, key = tags_for([label for label, _ in states + tips], lines_in(axes)[0])
    texts += [(tags[label], point, BLUE, 0.3) for label, point in states]
    texts += [(f"“{tags[label]}”", tip, ORANGE, -0.7) for label, tip in tips]
    if key:
        below: Plain = {"xycoords": axes.get_legend(), "textcoords": "offset points", **PLAIN}
        axes.annotate(key, (0.5, 0), (0, -3), ha="center", va="top", size="small", **below)

    # The sphere shrinks until the longest name fits beside it.
    half_room = np.array(lines_in(axes)) / 2
    half_side = half_room.min()
    longest = LETTER * max(len(text) for text, *_ in texts)
    radius = min(half_side / _REACH, max(half_room[0] - 0.9 * longest - 1, 0.4 * half_side))
    axes.set_box_aspect((1, 1, 1), zoom=1.65 * _REACH * radius / half_side)
    lettering = Lettering(LINE / radius, marks, half_room / radius)
    for text, point, colour, turn in texts:
        anchor = view.plane @ point
        angle = np.arctan2(anchor[1], anchor[0]) + turn
        centre = lettering.place(text, anchor, np.array([np.cos(angle), np.sin(angle)]))
        if centre is not None:
            place = point + (centre - anchor) @ view.plane
            axes.text(*place, text, color=colour, ha="center", va="center", zorder=6, **PLAIN)


def _draw_sphere(axes: "Axes3D", view: _View) -> None:
    turn = np.linspace(0, 2 * np.pi, 100)
    circle = np.array([np.cos(turn), np.sin(turn), 0 * turn])
    axes.plot(*view.plane.T @ circle[:2], color="0.55", linewidth=0.9)
    for shift, direction in enumerate(np.eye(3)):
        axes.plot(*np.roll(circle, shift, axis=0), color="0.82", linewidth=0.7)
        axes.plot(*np.outer(direction, [-1, 1.3]), color="0.82", linewidth=0.7)
    axes.set(xlim=(-1.6, 1.6), ylim=(-1.6, 1.6), zlim=(-1.6, 1.6), proj_type="ortho")
    axes.view_init(view.elevation, view.azimuth)
    axes.computed_zorder = False
    axes.set_axis_off()
