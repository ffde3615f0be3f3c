import dataclasses
import inspect
import json
import logging
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import unitary_group

from qiskit_optdetect import (
    Ensemble,
    InvalidInputError,
    OptDetectWarning,
    OptimalDiscrimination,
    library,
    square_root_measurement,
    strategies,
)
from tests.reference import (
    assert_valid,
    born,
    circuit_confusion,
    cx_count,
    primal_optimum,
    random_problem,
    solve,
    success,
)

SOLVERS = ["auto", "Clarabel", "scs"]


@pytest.mark.parametrize("solver", SOLVERS)
def test_paper_example(solver):
    result = solve(["0", "+", "1"], [0.1, 0.6, 0.3], solver=solver)
    assert result.success_probability == pytest.approx(0.7854101966, abs=1e-9)
    dual = [[0.351246, 0.217082], [0.217082, 0.434164]]
    np.testing.assert_allclose(result.certificate.dual, dual, atol=1e-6)
    assert not result.povm.operators[0].any()
    circuit = result.to_circuit()
    assert (circuit.num_qubits, cx_count(circuit)) == (1, 0)


def test_paper_baseline():
    ensemble = library.paper_example()
    baseline = square_root_measurement(ensemble)
    hits = [baseline.probabilities(state)[i] for i, state in enumerate(ensemble.states)]
    assert ensemble.priors @ hits == pytest.approx(0.7126653005, abs=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dim", "count", "rank"),
    [(2, 3, 1), (2, 5, 2), (3, 4, 1), (4, 2, 3), (4, 6, 1), (4, 3, 4), (8, 3, 2), (16, 3, 2)],
)
def test_routes_agree_with_a_plain_model(dim, count, rank):
    states, priors = random_problem(dim, count, rank)
    optimum = primal_optimum(states, count, success(priors))
    for solver in SOLVERS:
        result = solve(states, priors, solver=solver)
        assert_valid(result)
        assert result.success_probability == pytest.approx(optimum, abs=1e-6)
        assert 0 <= result.certificate.gap <= 1e-9
        slacks = result.certificate.dual - priors[:, None, None] * states
        assert np.linalg.eigvalsh(slacks).min() >= -1e-13
        assert np.abs(slacks @ result.povm.operators).max() <= 1e-5
        np.testing.assert_allclose(
            born(states, result.povm.operators), result.confusion_matrix, atol=1e-13
        )
    confusion = circuit_confusion(result.to_circuit(), result.ensemble)
    np.testing.assert_allclose(confusion, result.confusion_matrix, atol=1e-8)


@given(st.integers(2, 6), st.integers(2, 7), st.integers(1, 2), st.integers(0, 1000))
def test_invariance_and_the_rank_theorem(dim, count, rank, seed):
    states, priors = random_problem(dim, count, rank, seed)
    result = solve(states, priors)
    unitary = unitary_group.rvs(dim, random_state=seed)
    order = np.random.default_rng(seed).permutation(count)
    moved = solve(unitary @ states[order] @ unitary.conj().T, priors[order])
    assert moved.success_probability == pytest.approx(result.success_probability, abs=1e-9)
    np.testing.assert_allclose(
        moved.confusion_matrix, result.confusion_matrix[order][:, order], atol=1e-5
    )
    span = np.linalg.eigh(states.sum(axis=0))[1][:, -min(dim, count * rank) :]
    weights = np.linalg.eigvalsh(span.conj().T @ result.povm.operators @ span)
    assert ((weights > 1e-13).sum(axis=1) <= rank).all()
    assert not ((weights > 1e-13) & (weights < 1e-6)).any()


@pytest.mark.parametrize("solver", SOLVERS)
def test_commuting_states(solver):
    rng = np.random.default_rng(3)
    spectra, priors = rng.dirichlet(np.ones(5), 4), rng.dirichlet(np.ones(4))
    basis = unitary_group.rvs(5, random_state=rng)
    result = solve([(basis * s) @ basis.conj().T for s in spectra], priors, solver=solver)
    best = (priors[:, None] * spectra).max(axis=0).sum()
    assert result.success_probability == pytest.approx(best, abs=1e-9)
    assert sum(result.povm.ranks) == 5


def test_two_states_reach_helstroms_bound():
    states, priors = random_problem(6, 2, 4)
    distance = np.abs(np.linalg.eigvalsh(priors[0] * states[0] - priors[1] * states[1])).sum()
    result = solve(states, priors)
    assert result.success_probability == pytest.approx((1 + distance) / 2, abs=1e-14)
    assert result.certificate.gap < 1e-13


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("states", "priors", "expected"),
    [
        (["r"], None, 1),
        ([np.eye(2) / 2], None, 1),
        (["r+", "r+"], [0.3, 0.7], 0.7),
        (["l", "l", "l", "r"], None, 0.5),
        (["00", "+r", "11"], [0.5, 0, 0.5], 1),
        (["00", "+r"], [0, 1], 1),
        (["00", "01", "10"], [1, 0, 0], 1),
        (["000", "001", "00+"], None, 2 / 3),
        (["0000", "111r"], None, 1),
        ([[1, 0, 0], [0, 1, 0], [0, 0, 1j]], None, 1),
    ],
)
def test_ordinary_edge_cases(states, priors, expected, solver):
    result = solve(states, priors, solver=solver)
    assert result.success_probability == pytest.approx(expected, abs=1e-9)
    assert result.error_probability == pytest.approx(1 - expected, abs=1e-9)
    assert result.inconclusive_probability == 0
    assert_valid(result)
    confusion = circuit_confusion(result.to_circuit(), result.ensemble)
    np.testing.assert_allclose(confusion, result.confusion_matrix, atol=1e-8)
    assert result.verify(200, seed=1).consistent


def test_an_unreachable_tolerance_warns_with_the_true_gap():
    with pytest.warns(OptDetectWarning, match="above tol=1e-18") as caught:
        result = OptimalDiscrimination(*random_problem(4, 5, 2)).solve(tol=1e-18)
    assert f"{result.certificate.gap:.2g}" in str(caught[0].message)
    assert caught[0].filename == __file__
    assert_valid(result)


@pytest.mark.parametrize(
    "options", [{"tol": 0}, {"tol": -1}, {"tol": np.nan}, {"solver": None}, {"solver": "fastest"}]
)
def test_bad_solver_options(options):
    with pytest.raises(InvalidInputError, match="tol|solver"):
        OptimalDiscrimination(["0", "+"]).solve(**options)


def test_priors_and_labels_replace_an_ensembles_own():
    trine = library.trine()
    problem = OptimalDiscrimination(trine, [1, 1, 2], labels=["a", "b", "c"], normalize=True)
    assert problem.ensemble.priors.tolist() == [0.25, 0.25, 0.5]
    assert (problem.ensemble.labels, trine.labels) == (("a", "b", "c"), ("0", "1", "2"))


def test_results_are_immutable():
    result = solve(library.trine())
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.solver = "other"
    for array in (result.confusion_matrix, result.ensemble.priors, result.certificate.dual):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0
    result.ensemble.states[0].data[:] = 0
    result.to_circuit().metadata["outcomes"].clear()
    assert result.certificate.check()
    assert len(result.to_circuit().metadata["outcomes"]) == 4


def test_progress_goes_to_a_bar_and_to_logging(capsys, caplog):
    problem = OptimalDiscrimination(*random_problem(4, 6, 2))
    with caplog.at_level(logging.DEBUG, "qiskit_optdetect"):
        problem.solve()
    gaps = [record.args[1] for record in caplog.records]
    assert gaps[0] > 1e-6 > 1e-9 >= gaps[-1]
    assert capsys.readouterr() == ("", "")
    problem.solve(progress=True)
    assert "100%" in capsys.readouterr().err


@pytest.mark.slow
def test_importing_and_solving_load_no_heavy_package():
    code = (
        "import sys, qiskit_optdetect as q, qiskit_optdetect.visualization\n"
        "q.OptimalDiscrimination(['0', '+', 'r']).solve().to_circuit()\n"
        "print({'cvxpy', 'qiskit_aer', 'matplotlib', 'qutip'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_tables_keep_labels_as_text():
    result = solve(Ensemble(["0", "+"], labels=["<b>$x$</b>", "é\n\x1b[31m"]))
    for shown in (result, result.verify(50, seed=1)):
        assert "<b>$x$</b>" in str(shown)
        assert "é\\n\\x1b" in str(shown)
        assert "&lt;b&gt;$x$" in shown._repr_html_()
        assert "mathjax_ignore" in shown._repr_html_()
        assert "<b>" not in shown._repr_html_()


def test_tables_stay_compact():
    assert "... 24 more" in str(solve(library.random_ensemble(40, 2, seed=1)))


def test_help_is_readable():
    assert len(str(inspect.signature(OptimalDiscrimination))) < 250


def test_a_sweep_is_one_line_of_pandas():
    frame = pd.DataFrame(
        solve(["0", "+"], strategy=strategies.ErrorMargin(e)).to_dict() for e in (0.01, 0.05)
    )
    np.testing.assert_allclose(frame.error_probability, frame.max_error)
    costly = solve(["0", "+"], strategy=strategies.BayesCost([[0, 1], [2, 0]]))
    assert json.loads(json.dumps(costly.to_dict(), allow_nan=False)) == costly.to_dict()
    assert costly.to_dict()["lower_bound"] == costly.certificate.lower_bound
