"""What all pictures share."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from qiskit_optdetect.channels import AnyResult, ChannelResult
from qiskit_optdetect.exceptions import InvalidInputError, OptDetectError
from qiskit_optdetect.execution.tally import Tally
from qiskit_optdetect.execution.verification import Verification
from qiskit_optdetect.inputs.checks.mistakes import BLOCH
from qiskit_optdetect.reporting.tables import printable
from qiskit_optdetect.result import DiscriminationResult

# From the Okabe–Ito palette, which colour-blind readers tell apart. Shapes differ as well.
BLUE, ORANGE, GREEN, GREY = "#0072B2", "#D55E00", "#009E73", "#777777"
#: Keeps matplotlib from reading a label's $ or _ as TeX.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
#: The mean width of a letter, in heights of the font.
LETTER = 0.62
_MAX_TICKS = 32
_LONGEST_LABEL = 22


@contextmanager
def canvas(ax: Any, size: tuple[float, float], projection: str | None = None) -> Iterator[Any]:
    """`ax`, or the axes of a new figure of that `size` in inches, for a font of 10 points."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise OptDetectError(
            "Plots need matplotlib, which is in the 'plot' extra. Install it with: "
            "pip install matplotlib pylatexenc"
        ) from error
    if ax is not None:
        if getattr(ax, "name", None) != (projection or "rectilinear"):
            raise InvalidInputError(
                f"ax does not suit this plot. Make it with add_subplot(projection={projection!r})."
            )
        yield ax
        return
    figure = plt.figure(
        figsize=[inches * font_size() / 10 for inches in size], layout="constrained"
    )
    yield figure.add_subplot(projection=projection)
    if "inline" in plt.get_backend():  # A notebook would show the returned figure twice.
        plt.close(figure)


def of_states(result: AnyResult) -> DiscriminationResult:
    """A result itself, or for channels that of the states which come out. Refuses anything else."""
    if isinstance(result, ChannelResult):
        return result.detector
    if not isinstance(result, DiscriminationResult):
        raise InvalidInputError(
            f"This plot got a {type(result).__name__}. Pass a DiscriminationResult or a "
            "ChannelResult."
        )
    return result


def tally_of(run: Verification) -> Tally:
    """The counts behind a `Verification`. Refuses anything else."""
    if not isinstance(run, Verification):
        raise InvalidInputError(f"This plot got a {type(run).__name__}. Pass a Verification.")
    return run._tally


def require_one_qubit(dim: int) -> None:
    """Refuse states of any other dimension."""
    if dim != 2:
        hint = BLOCH if dim == 3 else ""
        raise InvalidInputError(
            f"The states have dimension {dim}, and this plot is for one qubit. "
            f"Use plot_confusion_matrix.{hint}"
        )


def short(label: str) -> str:
    """`label`, without its middle if it is long."""
    text, half = printable(label), _LONGEST_LABEL // 2
    return text if len(text) <= _LONGEST_LABEL else f"{text[: half - 1]}…{text[-half:]}"


def room_for(labels: Sequence[str]) -> float:
    """The inches that tick labels need beyond those of short ones, in a font of 10 points."""
    return 0.065 * max(0, max(len(short(label)) for label in labels) - 3)


def font_size() -> float:
    from matplotlib import rcParams

    return float(rcParams["font.size"])


def lines_in(axes: Any) -> tuple[float, float]:
    """The width and the height that `axes` get in their figure, in heights of the font."""
    figure = axes.figure.figure  # Not a subfigure.
    engine = figure.get_layout_engine()
    if engine is not None:
        engine.execute(figure)
    box = axes.get_position(original=True).transformed(axes.figure.transSubfigure)
    pixels = font_size() * figure.dpi / 72
    return box.width / pixels, box.height / pixels


def add_legend(axes: Any, *, above: bool = True) -> None:
    """Outside the axes, in as few rows as fit their width. A wider one would squeeze them."""
    room = lines_in(axes)[0] * font_size() * axes.figure.dpi / 72
    place = {"loc": "lower center", "bbox_to_anchor": (0.5, 1)}
    if not above:
        place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0)}
    style = {"frameon": False, "columnspacing": 1, "handlelength": 1.4, "handletextpad": 0.4}
    count = len(axes.get_legend_handles_labels()[1])
    for rows in range(1, count + 1):
        for size in ("medium", "small"):
            columns = -(-count // rows)
            legend = axes.legend(ncols=columns, fontsize=size, borderpad=0, **place, **style)
            if legend.get_window_extent().width <= room:
                return


def label_ticks(axis: Any, labels: Sequence[str]) -> None:
    """A tick for each label, or for every few where they have no room."""
    is_across = axis.axis_name == "x"
    room = lines_in(axis.axes)[0 if is_across else 1]
    most = int(min(_MAX_TICKS, max(2, room / (1.4 if is_across else 1.05))))
    places = range(0, len(labels), -(-len(labels) // most))
    texts = [short(labels[place]) for place in places]
    crowded = is_across and len(texts) * (LETTER * max(map(len, texts)) + 0.3) > room
    slant = (
        {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if crowded else {"rotation": 0}
    )
    axis.set_ticks(places, texts, **PLAIN, **slant)
