"""`WorstCase`, against a plain CVXPY model and with every feature that `Minimax` has."""

import pickle

import numpy as np
import pandas as pd
import pytest
from qiskit.circuit.library import RYGate
from qiskit.quantum_info import DensityMatrix, Statevector

from qiskit_optdetect import (
    ChannelDiscrimination,
    ChannelResult,
    DiscriminationResult,
    Ensemble,
    InvalidInputError,
    OptDetectWarning,
    OptimalDiscrimination,
    Verification,
    visualization,
)
from qiskit_optdetect.strategies import Custom, WorstCase
from tests.devices.stand_ins import awkward_noise, told
from tests.families import drifting_families, plain_worst_case
from tests.reference import only_methods

STRATEGIES = [WorstCase(), WorstCase(max_error=0.05), WorstCase(false_alarm=0.05)]
each_strategy = pytest.mark.parametrize("strategy", STRATEGIES, ids=str)


def solved(states, labels, strategy, solver="auto"):
    return OptimalDiscrimination(states, labels=labels, strategy=strategy).solve(solver)


@each_strategy
@pytest.mark.parametrize("size", [(2, 2, 2), (3, 2, 9), (4, 2, 150), (3, 3, 60)], ids=str)
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")  # The comparison judges that.
def test_the_optimum_is_that_of_a_plain_model_by_either_method(size, strategy, monkeypatch):
    if strategy.false_alarm and size[1] > 2:
        with pytest.raises(InvalidInputError, match="there are 3 labels"):
            solved(*drifting_families(*size), strategy)
        return
    problem = *drifting_families(*size), strategy
    results = [solved(*problem)]
    only_methods(monkeypatch, "interior point")
    for result in [*results, solved(*problem)]:
        assert result.objective_value == pytest.approx(plain_worst_case(*problem), abs=2e-6)
        assert result.certificate.gap <= 1e-9
        assert result.certificate.check()


def test_the_least_favourable_priors_make_minimum_error_as_hard():
    states, labels = drifting_families(3, 3, 300)
    result = solved(states, labels, WorstCase())
    hardest = Ensemble(states, result.least_favorable_priors, labels=labels).merged()
    assert OptimalDiscrimination(hardest).solve().objective_value == pytest.approx(
        result.objective_value, abs=1e-8
    )
    text = str(result)
    assert len(text.splitlines()) < 14
    assert str(result.least_favorable_priors.argmax()) in text.split("hardest")[1]


@pytest.mark.parametrize("bound", [0, 1e-8, 1])
def test_extreme_bounds(bound):
    states, labels = drifting_families(6, 2, 4, noise=0)
    for strategy in (WorstCase(max_error=bound), WorstCase(false_alarm=bound)):
        result = solved([*states] * 10, labels * 10, strategy)
        once = solved(states, labels, strategy)
        assert result.objective_value == pytest.approx(once.objective_value, abs=1e-8)
        assert result.confusion_matrix[0, 1] <= bound + 1e-12
        assert result.certificate.check()


@each_strategy
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_copies_in_blocks_equal_those_written_out(strategy):
    states, labels = drifting_families(2, 2, 40, drift=0.2, noise=0.5)
    copies = Ensemble(states, labels=labels).copies(3)
    result = solved(copies, None, strategy)
    whole = plain_worst_case([each.data for each in copies], labels, strategy)
    assert result.objective_value == pytest.approx(whole, abs=2e-6)
    many = solved(Ensemble(states, labels=labels).copies(14), None, strategy)
    assert many.certificate.gap < 1e-8
    assert many.objective_value > whole


@pytest.mark.parametrize("count", [3, 20])
def test_channels_of_which_the_nearest_two_decide(count, tmp_path):
    angles = [*np.linspace(0, 0.2, count), *np.linspace(1.2, 1.5, count)]
    labels = ["slow"] * count + ["fast"] * count
    result = ChannelDiscrimination(
        [*map(RYGate, angles)], labels=labels, strategy=WorstCase()
    ).solve()
    assert result.objective_value == pytest.approx((1 + np.sin(0.5)) / 2, abs=1e-6)
    result.save(tmp_path / "result")
    assert "hardest members" in str(ChannelResult.load(tmp_path / "result"))
    assert result.verify(200, seed=1).consistent


@pytest.mark.slow
@each_strategy
def test_circuits_runs_files_and_plots(strategy, tmp_path):
    result = solved(*drifting_families(4, 2, 6), strategy)
    result.save(tmp_path / "result")
    for again in (
        DiscriminationResult.load(tmp_path / "result"),
        pickle.loads(pickle.dumps(result)),
    ):
        assert str(again) == str(result)
    assert result.evaluate(result.to_circuit()).is_optimal
    short = result.evaluate(result.to_circuit(max_two_qubit_gates=0))
    assert short.feasible
    assert 0.3 < short.objective_value < result.objective_value
    device = told(awkward_noise(0.003, 0.01))
    run = result.verify(
        500, backend=device, circuit=result.to_circuit("noise_aware", backend=device), seed=1
    )
    assert run.consistent
    assert "BROKEN" not in str(run)
    assert "least success in family 1" in str(run)
    run.save(tmp_path / "run")
    assert str(Verification.load(tmp_path / "run")) == str(run)
    assert result.evaluate(result.tune(600, seed=1)).objective_value > 0.3
    assert visualization.plot_verification(run).axes
    assert visualization.plot_confusion_matrix(result).axes
    assert solved(result.ensemble, None, strategy, "CLARABEL").objective_value == pytest.approx(
        result.objective_value, abs=1e-6
    )


def test_mistakes():
    with pytest.warns(OptDetectWarning, match="WorstCase"):
        OptimalDiscrimination(["0", "+", "1"], labels=["a", "a", "b"])
    with pytest.raises(InvalidInputError, match="nothing to tell apart"):
        solved(["0", "1"], ["a", "a"], "worst-case")
    with pytest.raises(InvalidInputError, match="only one"):
        WorstCase(0.1, 0.1)
    assert solved(["0", "1"], None, "worst-case-detection:0.1").strategy == WorstCase(
        false_alarm=0.1
    )


@pytest.mark.parametrize("kind", [np.array, Statevector, DensityMatrix])
def test_many_states_are_read_as_few_are(kind):
    rng = np.random.default_rng(0)
    kets = rng.normal(size=(120, 6, 2)) @ [1, 1j]
    states = [kind(ket / np.linalg.norm(ket)) for ket in kets]
    for one, many in zip(Ensemble(states[:5]), Ensemble(states)):
        assert one.equiv(many)
        assert one.dims() == many.dims()
    with pytest.raises(InvalidInputError, match=r"states\[120\]"):
        Ensemble([*states, kind(kets[0])])


def test_custom_prints_only_what_has_a_meaning(tmp_path):
    gains = pd.DataFrame({"keep": [0, 0, 0.0], "drop": [0, 0, 1.0]})
    alarms = pd.DataFrame({"drop": [1, 0, 0], "keep": [0, 0, 0]})
    result = solved(["0", "r", "+"], None, Custom(gains, at_most=[(alarms, 0.1)]))
    assert result.objective_value == pytest.approx(0.8)
    result.save(tmp_path / "result")
    assert DiscriminationResult.load(tmp_path / "result").povm.labels == ("keep", "drop")
    for shown in (result, result.evaluate(result.povm), result.verify(50)):
        assert "success probability" not in str(shown)
        assert "1.0000" not in str(shown).split("gain")[0]
    assert str(result).count("no right answer") == 2
