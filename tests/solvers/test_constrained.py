import warnings

import numpy as np
import pytest

from qiskit_optdetect import library
from qiskit_optdetect.solvers import methods
from qiskit_optdetect.strategies import (
    ErrorMargin,
    FixedInconclusive,
    Minimax,
    NeymanPearson,
    Unambiguous,
)
from tests.hard_ensembles import CRITERIA, criterion_case
from tests.reference import assert_valid, born, only_methods, random_problem, solve


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in CRITERIA if name != "Exclusion"])
def test_hard_ensembles_reach_the_gap(name):
    for seed in (*range(5), *range(6, 14)):  # Not the 64 faint states, which take seconds.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*(rank_tol|always inconclusive)")
            result = criterion_case(name, seed).solve("native")
        assert result.certificate.check()
        assert result.certificate.gap <= (1e-7 if "ppt" in name else 1e-9)


@pytest.mark.parametrize("margin", [1e-12, 1e-9, 1e-6, 1e-3])
def test_two_states_with_a_tiny_margin(margin):
    result = solve([[1, 0], [0.1j, 0.99**0.5]], strategy=ErrorMargin(margin))
    assert result.objective_value == pytest.approx((margin**0.5 + 0.9**0.5) ** 2, abs=1e-9)
    assert result.error_probability == pytest.approx(margin, rel=1e-6, abs=0)
    assert_valid(result)


@pytest.mark.parametrize(
    ("ensemble", "strategy"),
    [
        (library.psk(8, 1), ErrorMargin(1e-9)),
        (library.random_ensemble(2, 4, rank=2, seed=1), NeymanPearson(1e-6)),
        (library.random_ensemble(2, 4, rank=2, seed=1), NeymanPearson(1e-12)),
        (library.random_ensemble(5, 3, seed=1), FixedInconclusive(1e-12)),
        (library.random_ensemble(5, 3, seed=1), FixedInconclusive(1 - 1e-12)),
    ],
    ids=str,
)
def test_parameters_near_their_limits(ensemble, strategy):
    result = solve(ensemble, strategy=strategy)
    assert (result.solver, result.certificate.gap <= 1e-9) == ("native", True)
    assert_valid(result)


@pytest.mark.parametrize(
    "strategy", [Minimax(), ErrorMargin(0.05), FixedInconclusive(0.2)], ids=str
)
@pytest.mark.parametrize("size", [(6, 6, 1), (8, 3, 3)], ids=str)
def test_the_fast_path_and_the_general_method_agree(strategy, size, monkeypatch):
    states, priors = random_problem(*size)
    with monkeypatch.context() as patch:
        only_methods(patch, "inactive margin", "Anderson")
        patch.setattr(methods.standard_form, "is_affordable", lambda sdp: False)
        fast = solve(states, priors, strategy=strategy, solver="native")
    only_methods(monkeypatch, "splitting", "interior point")
    slow = solve(states, priors, strategy=strategy, solver="native")
    assert fast.objective_value == pytest.approx(slow.objective_value, abs=1e-9)
    assert fast.povm.ranks == slow.povm.ranks
    assert max(fast.povm.ranks[: size[1]]) <= size[2]


def test_the_margins_dual_holds_in_dense_matrices():
    states, priors = random_problem(6, 6)
    result = solve(states, priors, strategy=ErrorMargin(0.05))
    dual, weighted = result.certificate.dual, priors[:, None, None] * states
    price = (result.certificate.upper_bound - dual.trace().real) / 0.05
    floors = weighted - price * (weighted.sum(axis=0) - weighted)
    assert np.linalg.eigvalsh([dual, *(dual - floors)]).min() >= -1e-11
    assert born(weighted, result.povm.operators).trace() >= result.certificate.upper_bound - 1e-9


@pytest.mark.parametrize("strategy", [Minimax(), FixedInconclusive(0.2), Unambiguous()], ids=str)
def test_spans_beyond_the_general_method(strategy):
    result = solve(library.random_ensemble(80, 128, seed=1), strategy=strategy, solver="native")
    assert result.certificate.check()
    assert result.certificate.gap <= 1e-9


def test_symmetric_states_reach_the_least_gram_eigenvalue():
    amplitudes = np.array([3, 1j, 2, 1.5])
    result = solve(library.symmetric(4, amplitudes), strategy=Unambiguous())
    assert result.objective_value == pytest.approx(
        4 / np.vdot(amplitudes, amplitudes).real, abs=1e-9
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", [23, 1406, 1418], ids=["far from the start", "near 0", "near 1"])
def test_awkward_inconclusive_rates(seed):
    result = criterion_case("FixedInconclusive", seed).solve("native")
    assert result.certificate.gap <= 1e-9
    assert result.inconclusive_probability == pytest.approx(result.strategy.rate, abs=1e-14)
