"""The methods for large problems, each against the interior-point method on the same input."""

import cvxpy as cp
import numpy as np
import pytest
from qiskit.quantum_info import DensityMatrix

from qiskit_optdetect import InvalidInputError, library
from qiskit_optdetect.core import limits
from qiskit_optdetect.solvers.general import splitting, standard_form
from qiskit_optdetect.solvers.general.party_subspaces import PartySubspaces
from qiskit_optdetect.solvers.min_error import no_regret
from qiskit_optdetect.strategies import (
    Custom,
    ErrorMargin,
    Exclusion,
    FixedInconclusive,
    Minimax,
    MinimumError,
    NeymanPearson,
    Unambiguous,
)
from tests.hard_ensembles import criterion_case, each_error_at_most
from tests.reference import (
    assert_valid,
    only_methods,
    primal_optimum,
    random_problem,
    solve,
    success,
)

CASES = {
    "ppt": ((8, 3, 2), lambda _: MinimumError(ppt=[0])),
    "ppt and kernels": ((8, 2, 1), lambda _: Unambiguous(ppt=[1])),
    "kernels": ((9, 3, 4), lambda _: Unambiguous()),
    "exclusion": ((4, 3, 3), lambda _: Exclusion(unambiguous=True)),
    "inequalities": ((6, 3, 2), each_error_at_most),
    "an equality": ((6, 3, 2), lambda _: FixedInconclusive(0.2)),
    "a margin": ((6, 3, 2), lambda _: ErrorMargin(0.01)),
    "objectives": ((5, 3, 3), lambda _: Minimax()),
}


def only_general_methods(patch):
    """On the whole space, with no faster case in front."""
    only_methods(patch, "splitting", "interior point")
    patch.setattr(PartySubspaces, "of", lambda _: None)


def only_splitting(patch):
    only_general_methods(patch)
    patch.setattr(standard_form, "is_affordable", lambda _: False)


def only_interior_point(patch):
    only_general_methods(patch)
    patch.setattr(splitting, "fits", lambda _: False)


@pytest.mark.slow
@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_the_two_general_methods_agree(name, real, monkeypatch):
    size, make = CASES[name]
    states, priors = random_problem(*size)
    if real:
        rows = np.random.default_rng(1).normal(size=(size[1], size[2], size[0]))
        states = [block.T @ block / np.vdot(block, block) for block in rows]
    results = []
    for restrict in (only_splitting, only_interior_point):
        with monkeypatch.context() as patch:
            restrict(patch)
            results.append(solve(states, priors, strategy=make(priors)))
    aim = 2e-7 if "ppt" in name else 1e-9
    assert results[0].objective_value == pytest.approx(results[1].objective_value, abs=aim)
    assert results[0].certificate.gap <= aim
    assert sum(results[0].povm.ranks) <= sum(results[1].povm.ranks)
    assert_valid(results[0])


@pytest.mark.parametrize("method", ["splitting", "multipliers"])
def test_large_methods_prove_infeasibility(method, monkeypatch):
    monkeypatch.setattr(standard_form, "is_affordable", lambda _: False)
    if method == "splitting":
        only_splitting(monkeypatch)
    states, _ = random_problem(4, 2, 4)
    never_wrong = Custom(np.eye(2), at_most=[(1 - np.eye(2), 0.01)])
    with pytest.raises(InvalidInputError, match="infeasible"):
        solve(states, strategy=never_wrong)


@pytest.mark.parametrize("size", [(8, 3, 3), (10, 10, 1)], ids=str)
def test_the_search_over_multipliers_alone(size, monkeypatch):
    states, priors = random_problem(*size)
    strategy = each_error_at_most(priors)
    expected = solve(states, priors, strategy=strategy).objective_value
    monkeypatch.setattr(standard_form, "is_affordable", lambda _: False)
    only_methods(monkeypatch, "short search")
    result = solve(states, priors, strategy=strategy)
    assert result.objective_value == pytest.approx(expected, abs=1e-9)
    assert_valid(result)


@pytest.mark.parametrize("strategy", [MinimumError, Unambiguous])
@pytest.mark.parametrize(("dims", "party"), [((2, 6), [0]), ((3, 2, 2), [0, 2])], ids=str)
def test_local_supports_lose_nothing(dims, party, strategy, monkeypatch):
    matrices, priors = random_problem(12, 2)
    states = [DensityMatrix(matrix, dims) for matrix in matrices]
    local = solve(states, priors, strategy=strategy(ppt=party))
    assert PartySubspaces.of(local._solved.problem.sdp.blocks[0]).part.states.dim == 8
    only_interior_point(monkeypatch)
    whole = solve(states, priors, strategy=strategy(ppt=party))
    assert local.objective_value == pytest.approx(whole.objective_value, abs=3e-7)
    assert_valid(local)


@pytest.mark.slow
@pytest.mark.parametrize("only_one_method", [only_splitting, only_interior_point])
def test_ppt_against_a_plain_model(only_one_method):
    states, priors = random_problem(8, 3, 3)

    def positive_transposes(_, operators):
        return [cp.partial_transpose(each, (4, 2), 1) >> 0 for each in operators]

    optimum = primal_optimum(states, 3, success(priors), positive_transposes)
    with pytest.MonkeyPatch.context() as patch:
        only_one_method(patch)
        result = solve(states, priors, strategy=MinimumError(ppt=[0]))
    assert result.objective_value == pytest.approx(optimum, abs=1e-6)


@pytest.mark.parametrize("strategy", [Minimax(), NeymanPearson(0.05)], ids=str)
@pytest.mark.parametrize("rank", [1, 3, 7])
def test_two_states_need_only_helstroms_formula(strategy, rank, monkeypatch):
    states, _ = random_problem(7, 2, rank)
    with monkeypatch.context() as patch:
        only_methods(patch, "two states")
        quick = solve(states, strategy=strategy)
    only_interior_point(monkeypatch)
    assert quick.objective_value == pytest.approx(
        solve(states, strategy=strategy).objective_value, abs=1e-9
    )
    assert_valid(quick)


def test_exclusion_without_regret(monkeypatch):
    states, priors = random_problem(6, 6)
    monkeypatch.setattr(no_regret, "_SMALL_DIM", 0)
    result = solve(states, priors, strategy=Exclusion())
    assert (result.error_probability < 1e-20, result.povm.ranks) == (True, (1,) * 6)
    assert_valid(result)
    # These are too close to be excluded for certain, so the search has to give way.
    close = library.symmetric(6, [5, 1, 1j, 0.5, 0.5, 0.2])
    assert solve(close, strategy=Exclusion()).error_probability > 1e-3


@pytest.mark.slow
def test_a_small_memory_leaves_a_method_that_works(monkeypatch):
    monkeypatch.setattr(limits, "_machine_memory", lambda: 2**30)
    states, priors = random_problem(96, 3, 30)
    for solver in ("auto", "native"):
        assert solve(states, priors, strategy=Unambiguous(), solver=solver).certificate.gap <= 1e-9


@pytest.mark.parametrize("seed", [5, 104, 275])
def test_constraints_that_can_only_just_be_met(seed):
    assert criterion_case("Custom", seed).solve().certificate.gap <= 1e-9
