import io
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.text import Text

from qiskit_optdetect import POVM, ChannelDiscrimination, InvalidInputError, OptDetectError, library
from qiskit_optdetect import visualization as plots
from qiskit_optdetect.strategies import Unambiguous
from tests.reference import solve

LABELS = [r"$\bad{$", "_é<b>"]
TWO = solve(["0", "+"], labels=LABELS, strategy=Unambiguous())
RUN = TWO.verify(200, seed=1)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("plot", "source", "projection"),
    [
        (plots.plot_bloch, TWO, "3d"),
        (plots.plot_vectors, TWO, None),
        (plots.plot_confusion_matrix, TWO, None),
        (plots.plot_confusion_matrix, RUN, None),
        (plots.plot_verification, RUN, None),
    ],
)
def test_labels_stay_text_and_axes_are_used(plot, source, projection):
    figure = plot(source)
    figure.savefig(io.BytesIO())  # The first label is not valid mathtext.
    assert set(LABELS) <= {text.get_text() for text in figure.findobj(Text)}
    ax = plt.figure().add_subplot(projection=projection)
    assert plot(source, ax=ax) is ax.figure
    assert ax.has_data()


def test_the_bloch_sphere_has_the_right_handedness():
    (ax,) = plots.plot_bloch(solve(["r", "+"])).axes
    (dots,) = (item for item in ax.collections if item.get_label() == "states")
    np.testing.assert_allclose(np.transpose(dots._offsets3d), [[0, 1, 0], [1, 0, 0]], atol=1e-12)


def test_figure_one_has_the_papers_vectors():
    (ax,) = plots.plot_vectors(solve(library.paper_example())).axes
    tips = [
        line.get_xydata()[1]
        for line in ax.lines
        if line.get_linestyle() == "--" and len(line.get_xdata())
    ]
    np.testing.assert_allclose(tips, [[0.8507, 0.5257], [-0.5257, 0.8507]], atol=1e-4)


def test_the_charts_show_the_numbers():
    image = plots.plot_confusion_matrix(TWO).axes[0].images[0]
    np.testing.assert_allclose(image.get_array().data, TWO.confusion_matrix)
    bars, points, _, wrong, passes, _ = plots.plot_verification(RUN).axes[0].containers
    assert list(wrong.lines[0].get_ydata()) == [0, 0]
    np.testing.assert_allclose(passes.datavalues, TWO.confusion_matrix[:, 2])
    np.testing.assert_allclose(bars.datavalues, TWO.confusion_matrix.diagonal())
    assert list(points.lines[0].get_ydata()) == list(RUN.counts.diagonal() / 200)
    curve = plots.plot_gate_budget(solve(library.bell())).axes[0].lines[1]
    np.testing.assert_allclose(curve.get_xydata(), [[0, 0.5], [1, 1]], atol=1e-8)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: plots.plot_bloch(solve(library.bell())), "one qubit"),
        (lambda: plots.plot_vectors(solve(["0", "r"])), "complex"),
        (lambda: plots.plot_bloch(TWO, ax=plt.figure().add_subplot()), "projection='3d'"),
        (lambda: plots.plot_verification(TWO), "Pass a Verification"),
    ],
)
def test_what_cannot_be_drawn_is_refused(attempt, message):
    with pytest.raises(InvalidInputError, match=message):
        attempt()


def test_missing_matplotlib_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(OptDetectError, match="'plot' extra.*pip install matplotlib"):
        plots.plot_confusion_matrix(TWO)


def arrow_lengths(source):
    lines = [
        line.get_data_3d()
        for line in plots.plot_bloch(source).axes[0].lines
        if line.get_linewidth() == 2
    ]
    return [np.linalg.norm(np.array(line)[:, 1]) for line in lines if len(line[0])]


def test_an_arrows_length_is_its_weight():
    povm = POVM([np.diag([1, 0]), np.diag([0, 1 / 8]), np.diag([0, 7 / 8])])
    assert arrow_lengths(povm) == pytest.approx([1, 1 / 8, 7 / 8])
    assert arrow_lengths(library.trine()) == []


def test_a_plane_is_seen_face_on_with_its_names():
    (ax,) = plots.plot_bloch(TWO).axes
    assert (ax.elev, ax.azim) == pytest.approx((0, -90))
    texts = {text.get_text() for text in ax.findobj(Text)}
    assert {"x", "z", "inconclusive", f"“{LABELS[1]}”"} <= texts
    (ax,) = plots.plot_bloch(solve(["0", "r", [1, 1j * 0.3]], normalize=True)).axes
    assert (ax.elev, ax.azim) == pytest.approx((0, 0))


@pytest.mark.slow
@pytest.mark.parametrize("count", [2, 6, 16])
@pytest.mark.parametrize("name", ["{}", "a rather long name for the state {}"])
def test_names_stay_inside_the_frame(count, name):
    angles = np.linspace(0, 2.8, count)
    labels = [name.format(i) for i in range(count)]
    figure = plots.plot_vectors(
        solve(np.c_[np.cos(angles), np.sin(angles)][:, :, None], labels=labels)
    )
    figure.draw_without_rendering()
    (ax,) = figure.axes
    tags = [text for text in ax.texts if ":" not in text.get_text()]
    assert len({text.get_text() for text in tags}) == count
    for text in tags:
        assert all(ax.bbox.contains(*corner) for corner in text.get_window_extent().corners())


@pytest.mark.slow
def test_a_rare_error_shows_and_long_names_leave_room():
    result = solve([[1, 0], [0.126, 0.992]], normalize=True, labels=["x" * 80, "y" * 80])
    (ax, _) = plots.plot_confusion_matrix(result).axes
    assert {text.get_text() for text in ax.texts} == {".996", ".004"}
    assert ax.images[0].norm(0.004) > 0.15
    figure = plots.plot_verification(result.verify(100, seed=1))
    figure.draw_without_rendering()
    assert figure.axes[0].bbox.height > 2.5 * figure.dpi


ROTATED = solve({"ideal": "0", "over-rotated": "+"}, strategy=Unambiguous())


@pytest.mark.slow
@pytest.mark.parametrize("font_size", [7, 10])
@pytest.mark.parametrize(
    ("plot", "source"),
    [
        (plots.plot_bloch, ROTATED),
        (plots.plot_vectors, ROTATED),
        (plots.plot_verification, ROTATED.verify(100, seed=1)),
        (plots.plot_confusion_matrix, ROTATED),
        (plots.plot_confusion_matrix, solve(library.qam(16, 1.5))),
    ],
)
def test_a_journals_column(plot, source, font_size):
    with plt.rc_context({"font.size": font_size}):
        figure = plt.figure(figsize=(3.4, 2.6), layout="constrained")
        ax = figure.add_subplot(projection="3d" if plot is plots.plot_bloch else None)
        plot(source, ax=ax)
        figure.draw_without_rendering()
    assert min(ax.bbox.size) > figure.dpi
    is_flat = ax.name != "3d"  # Only then does a text know where it is.
    texts = list(ax.texts) if is_flat else []
    labels = [each.yaxis.label for each in figure.axes if each.get_ylabel()]
    for artist in filter(None, [ax.get_legend(), *texts, *labels]):
        assert all(figure.bbox.contains(*xy) for xy in artist.get_window_extent().corners())
    boxes = [text.get_window_extent() for text in texts]
    assert not any(box.count_overlaps(boxes) > 1 for box in boxes)
    assert all(text.get_fontsize() <= font_size for text in ax.texts)
    if source is ROTATED:
        assert "over-rotated" in {text.get_text() for text in figure.findobj(Text)}


def test_plots_of_channels_do_not_speak_of_states():
    result = ChannelDiscrimination(["I", "S"]).solve()
    for run in (result.verify(50), result.analyze([[40, 10], [10, 40]])):
        assert plots.plot_verification(run).axes[0].get_xlabel() == "channel in the box"
        assert "for each channel" in str(run)
    assert plots.plot_confusion_matrix(result).axes[0].get_ylabel() == "channel in the box"
