import warnings

import cvxpy as cp
import mosek
import numpy as np
import pytest

from qiskit_optdetect import (
    Ensemble,
    InvalidInputError,
    OptDetectError,
    OptDetectWarning,
    library,
)
from qiskit_optdetect.solvers.general import cvxpy_models, null_spaces
from qiskit_optdetect.solvers.sdp import SDP
from qiskit_optdetect.strategies import MinimumError, Unambiguous
from qiskit_optdetect.strategies.gains import Gains
from tests.reference import assert_valid, born, random_problem, solve


def mosek_is_licensed():
    try:
        mosek.Env().checkoutlicense(mosek.feature.pts)
    except mosek.Error:
        return False
    return True


@pytest.mark.parametrize(
    "ensemble",
    [library.paper_example(), library.six_state(), Ensemble(*random_problem(4, 3, 3))],
    ids=["linear equations", "LP", "positive blocks"],
)
def test_the_null_spaces_give_the_optimum_before_any_polish(ensemble):
    factors = ensemble._source.states.scaled(ensemble.priors)
    found = cvxpy_models.solve_dual(SDP(factors, Gains(np.ones(len(factors)))), "CLARABEL")
    multipliers, dual = found.povm, found.dual
    recoveries = null_spaces.recoveries(factors, dual.operator, "CLARABEL")
    identity = np.eye(ensemble.dim)
    recovered = next(r for r in recoveries if np.abs(r.dense().sum(0) - identity).max() < 1e-3)
    # Conjugated operators would still be complete, but would not reach the value.
    for povm in (recovered, multipliers):
        value = born(factors.dense(), povm.dense()).trace()
        assert value == pytest.approx(solve(ensemble).success_probability, abs=1e-4)


def test_the_lp_ends_on_a_vertex():
    result = solve(library.six_state(), solver="clarabel")
    assert result.solver == "CLARABEL"
    assert sum(result.povm.ranks) <= 4


@pytest.mark.skipif(mosek_is_licensed(), reason="needs MOSEK without a licence")
def test_mosek_without_a_licence():
    with pytest.raises(OptDetectError, match="MOSEK has no usable licence"):
        solve(library.trine(), solver="mosek")
    assert_valid(solve(["0", "+"], strategy=Unambiguous()))


@pytest.mark.skipif(not mosek_is_licensed(), reason="needs a MOSEK licence")
def test_mosek_with_a_licence():
    states, priors = random_problem(4, 5, 2)
    result = solve(states, priors, solver="mosek")
    assert_valid(result)
    assert result.success_probability == pytest.approx(solve(states, priors).success_probability)


def test_a_solver_without_semidefinite_cones():
    with pytest.raises(OptDetectError, match="SCIPY failed"):
        solve(library.trine(), solver="scipy")


def test_a_vast_model_is_refused():
    with pytest.raises(InvalidInputError, match="would need .*native"):
        solve(library.random_ensemble(256, 256, seed=1), solver="clarabel")


@pytest.mark.slow
def test_ppt_through_cvxpy():
    problem, strategy = random_problem(4, 3), MinimumError(ppt=[0])
    own, conic = (solve(*problem, strategy=strategy, solver=name) for name in ("auto", "CLARABEL"))
    assert conic.certificate.check()
    assert conic.objective_value == pytest.approx(own.objective_value, abs=1e-6)


@pytest.mark.skipif("CVXOPT" not in cp.installed_solvers(), reason="needs CVXOPT")
@pytest.mark.parametrize(
    ("strategy", "value"), [(MinimumError(), 0.5 + 0.125**0.5), (Unambiguous(), 1 - 0.5**0.5)]
)
def test_cvxopt(strategy, value):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", OptDetectWarning)
        result = solve(["0", "r"], strategy=strategy, solver="CVXOPT")
    assert result.objective_value == pytest.approx(value, abs=1e-5)


def test_mosek_may_stall_and_is_charged_only_for_what_it_is_handed(monkeypatch):
    pytest.importorskip("mosek")
    handed = []

    def look(problem, solver, settings):
        handed.append((problem.get_problem_data(solver)[0], settings))
        raise KeyboardInterrupt

    monkeypatch.setattr(cvxpy_models, "_run", look)
    with pytest.raises(KeyboardInterrupt):
        solve(*random_problem(4, 3, 4), solver="mosek")
    ((data, settings),) = handed
    assert (len(data["b"]), data["K_dir"]["s"]) == (4**2, [2 * 4] * 3)
    assert settings["accept_unknown"]

    monkeypatch.setattr("qiskit_optdetect.core.limits._machine_memory", lambda: 2**31)
    large = solve(*random_problem(64, 4, 16))._solved.problem.sdp.blocks
    cvxpy_models.require_usable("MOSEK", large)
    with pytest.raises(InvalidInputError, match="12.5 GiB"):
        cvxpy_models.require_usable("CLARABEL", large)
