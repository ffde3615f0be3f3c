"""What a verification says, also after a week on disk."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt

from qiskit_optdetect import ChannelDiscrimination, InvalidInputError, Verification, library
from qiskit_optdetect.strategies import BayesCost, ErrorMargin, Exclusion, Minimax, Unambiguous
from qiskit_optdetect.visualization import plot_confusion_matrix, plot_verification
from tests.devices.stand_ins import awkward_noise, told
from tests.reference import solve

STATES, PRIORS = library.random_ensemble(3, 4, seed=1).states, [0.5, 0.3, 0.2]
NOISY, PAIR = told(awkward_noise()), solve({"<é>": "0", "$b": "r"}, [0.3, 0.7])
COSTS = BayesCost([[0, 1, 5], [1, 0, 1], [1, 1, 0]])
RUNS = {
    "noisy": lambda: solve(STATES, PRIORS, strategy=ErrorMargin(0.01)).verify(200, backend=NOISY),
    "unambiguous": lambda: solve(STATES, PRIORS, strategy=Unambiguous()).verify(200),
    "costs": lambda: solve(STATES, PRIORS, strategy=COSTS).verify(200),
    "minimax": lambda: solve(STATES, strategy=Minimax()).verify(200),
    "exclusion": lambda: solve(library.trine(), strategy=Exclusion()).verify(200),
    "tuned": lambda: PAIR.verify(200, circuit=PAIR.tune(90)),
    "channels": lambda: ChannelDiscrimination(["I", "S"]).solve().verify(200),
    "lab": lambda: PAIR.analyze([[0, 15], [0, 43]]),
}


def picture(figure):
    figure.savefig(file := io.BytesIO(), format="raw", dpi=30)
    plt.close(figure)
    return file.getvalue()


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS)
def test_a_loaded_record_prints_and_plots_as_before(name, tmp_path):
    run = RUNS[name]()
    run.save(tmp_path / "first")
    Verification.load(tmp_path / "first").save(tmp_path / "second")
    loaded = Verification.load(tmp_path / "second")
    assert (str(loaded), loaded._repr_html_()) == (str(run), run._repr_html_())
    assert json.dumps(loaded.to_dict(), allow_nan=False) == json.dumps(run.to_dict())
    for plot in (plot_verification, plot_confusion_matrix):
        assert picture(plot(loaded)) == picture(plot(run))


def test_the_figures_follow_from_the_counts():
    run = PAIR.analyze([[80, 20], [30, 170]])
    np.testing.assert_allclose(run.confidences, [0.24 / 0.345, 0.595 / 0.655])
    np.testing.assert_allclose(run.predicted_confusion_matrix, PAIR.confusion_matrix)
    assert (run.layout, run.interval("inconclusive")) == (None, (0, 0))
    assert run.interval("error") == pytest.approx(
        [1 - end for end in run.confidence_interval[::-1]]
    )
    never = PAIR.analyze([[0, 15], [0, 43]])
    assert np.isnan(never.confidences[0])
    assert never.interval("confidences")[0].tolist() == [0, 1]
    with pytest.raises(InvalidInputError, match="'confidences'"):
        run.interval("confidence")
    table = pd.DataFrame(each.to_dict() for each in (run, RUNS["noisy"]()))
    assert table.strategy.tolist() == ["MinimumError", "ErrorMargin"]
    assert table.error_rate[0] == pytest.approx(0.165)
    assert table.error_interval[0] == list(run.interval("error"))
    assert table.predicted_error[1] > table.max_error[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("strategy", "shots", "most"),
    [
        (ErrorMargin(0.05), 2000, 0.99),
        (ErrorMargin(3e-4), 2000, 1),
        (Minimax(), 1000, 1),
        (COSTS, 1000, 0.995),
    ],
    ids=["common errors", "rare errors", "minimax", "costs"],
)
def test_each_interval_covers_the_truth(strategy, shots, most):
    """The counts are drawn here, because the intervals are under test and not a circuit."""
    result, rng = solve(STATES, PRIORS, strategy=strategy), np.random.default_rng(1)
    truths = {
        "success": result.success_probability,
        "error": result.error_probability,
        "objective": result.objective_value,
    }
    if result.inconclusive_probability:
        truths["inconclusive"] = result.inconclusive_probability
    chances = result.confusion_matrix / result.confusion_matrix.sum(axis=1, keepdims=True)
    covered = []
    for _ in range(250):
        run = result.analyze(rng.multinomial(shots, chances))
        ends = np.vstack([*map(run.interval, truths), run.interval("confidences")[:2]])
        wanted = [*truths.values(), *result.confidences[:2]]
        covered.append((ends[:, 0] <= wanted) & (wanted <= ends[:, 1]))
    assert np.mean(covered, axis=0).min() >= 0.9
    assert 0.93 <= np.mean(covered) <= most


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 2}, "Upgrade"),
        ({"format": "other"}, "not a saved verification"),
        ({"counts": [[1, 2]]}, "damaged"),
        ({"counts": [[1, -2], [3, 4]]}, "damaged"),
        ({"counts": [[0.5, 2], [3, 4]]}, "damaged"),
        ({"priors": [0.3, 0.3]}, "damaged"),
        ({"ideal": [[1, 0], [float("nan"), 1]]}, "damaged"),
        ({"ideal": None}, "damaged"),
        ({"objective": [[5, 0, 1.0]]}, "damaged"),
        ({"item": 3}, "damaged"),
    ],
)
def test_a_damaged_file_is_refused(change, message, tmp_path):
    PAIR.analyze([[80, 20], [30, 170]]).save(path := tmp_path / "run")
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(InvalidInputError, match=message):
        Verification.load(path)


def test_other_files_are_refused(tmp_path):
    PAIR.save(tmp_path / "result")
    for name, message in (("result", "not a saved verification"), ("nothing", "Cannot read")):
        with pytest.raises(InvalidInputError, match=message):
            Verification.load(tmp_path / name)
