"""Sliders, with a picture that follows them.

Making a new figure for each frame is slow. So the circle and its axes are drawn once, and each
frame puts only the states, the answers and their names on top of a copy of those pixels.
"""

import functools
import io
from collections.abc import Callable

import ipywidgets
import numpy as np
from matplotlib.artist import Artist
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.patches import Circle, FancyArrow
from PIL import Image

from qiskit_optdetect import DiscriminationResult


def sliders(
    problem: Callable[..., DiscriminationResult], **ranges: tuple[float, float, float]
) -> ipywidgets.VBox:
    """A slider for each argument of `problem`, above a picture of the result that it returns.

    Args:
        problem: Solves a problem about real states of one qubit. Its defaults are where the
            sliders start.
        ranges: For each argument, its least value, its largest value and its step.
    """
    circle, image = BlochCircle(), ipywidgets.Image(format="png", width=440)

    @functools.wraps(problem)
    def redraw(**values: float) -> None:
        image.value = circle.png_of(problem(**values))

    return ipywidgets.VBox([ipywidgets.interactive(redraw, **ranges), image])


class BlochCircle:
    """The x–z plane of the Bloch sphere, in which all real states of a qubit lie."""

    def __init__(self) -> None:
        figure = Figure(figsize=(4.4, 4.4), dpi=120)
        self._canvas = FigureCanvasAgg(figure)
        self._axes = axes = figure.add_axes((0, 0, 1, 1), xlim=(-1.6, 1.6), ylim=(-1.45, 1.75))
        axes.set_axis_off()
        axes.add_patch(Circle((0, 0), 1, fill=False, color="0.55"))
        for name, (x, z) in {"x": (1, 0), "z": (0, 1)}.items():
            axes.plot([-x, 1.25 * x], [-z, 1.25 * z], color="0.85", linewidth=0.7)
            axes.text(1.33 * x, 1.33 * z, name, color="0.5", ha="center", va="center")
        self._canvas.draw()
        self._background = self._canvas.copy_from_bbox(figure.bbox)

    def png_of(self, result: DiscriminationResult) -> bytes:
        """One frame. States are blue dots, and each answer is an arrow as long as its weight."""
        self._canvas.restore_region(self._background)
        for artist in self._moving_parts(result):
            self._axes.draw_artist(artist)
            artist.remove()
        png = io.BytesIO()
        Image.fromarray(np.asarray(self._canvas.buffer_rgba())).save(png, "png", compress_level=1)
        return png.getvalue()

    def _moving_parts(self, result: DiscriminationResult) -> list[Artist]:
        axes, centred = self._axes, {"ha": "center", "va": "center"}
        caption = f"success {result.success_probability:.3f}"
        if "inconclusive" in result.povm.labels:
            caption += f", inconclusive {result.inconclusive_probability:.3f}"
        parts: list[Artist] = [axes.text(0, 1.6, caption, size="large", **centred)]

        for label, element in zip(result.povm.labels, result.povm.operators):
            arrow = _bloch_vector(element)
            length = float(np.linalg.norm(arrow))
            if length > 1e-3:
                name, colour = ("?", "0.45") if label == "inconclusive" else (label, "tab:orange")
                head = min(0.08, length / 2)
                shape = {"width": 0.012, "head_width": head, "head_length": head}
                line = FancyArrow(0, 0, *arrow, length_includes_head=True, color=colour, **shape)
                beside = 0.75 * arrow + 0.12 * np.array([-arrow[1], arrow[0]]) / length
                parts += [
                    axes.add_artist(line),
                    axes.text(*beside, f"“{name}”", color=colour, **centred),
                ]
        for label, state in zip(result.ensemble.labels, result.ensemble):
            point = _bloch_vector(state.to_operator().data)
            dot = axes.add_artist(Circle(tuple(point), 0.035, color="tab:blue"))
            parts += [dot, axes.text(*(1.14 * point), label, color="tab:blue", **centred)]
        return parts


def _bloch_vector(matrix: np.ndarray) -> np.ndarray:
    """Tr(matrix X) and Tr(matrix Z)."""
    return np.array([matrix[0, 1] + matrix[1, 0], matrix[0, 0] - matrix[1, 1]]).real
