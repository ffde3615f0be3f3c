"""Blocks in a user's own states, in any order of the basis."""

import numpy as np
import pytest
from qiskit.quantum_info import random_unitary
from scipy.linalg import block_diag
from scipy.optimize import linprog
from scipy.special import gammaln

from qiskit_optdetect import (
    DiscriminationResult,
    Ensemble,
    InvalidInputError,
    library,
    square_root_measurement,
)
from qiskit_optdetect.core import sparsity
from qiskit_optdetect.solvers import methods
from qiskit_optdetect.solvers.blocks import hidden, solving
from qiskit_optdetect.solvers.general import standard_form
from qiskit_optdetect.strategies import Custom
from tests.hard_ensembles import independent_gap, random_state
from tests.reference import assert_valid, born, only_methods, solve
from tests.structured_ensembles import STRATEGIES, state_problems

PRIORS = np.array([0.5, 0.3, 0.2])
WITHOUT_PPT = [name for name in STRATEGIES if "ppt" not in name]
pytestmark = pytest.mark.filterwarnings("ignore:(This criterion|The measurement is always)")


def shuffled_blocks(sizes, rank=2, seed=0):
    rng = np.random.default_rng(seed)
    order = rng.permutation(sum(sizes))
    states = []
    for _ in PRIORS:
        weights = rng.dirichlet([3] * len(sizes))
        parts = [w * random_state(rng, size, rank) for w, size in zip(weights, sizes)]
        states.append(block_diag(*parts)[np.ix_(order, order)])
    return np.array(states)


def num_blocks(result):
    return len(result._solved.problem.spans)


@pytest.fixture
def small_blocks(monkeypatch):
    """Split also where one matrix would be quicker."""
    monkeypatch.setattr(sparsity, "LEAST_SPLIT_DIM", 2)
    monkeypatch.setattr(solving, "_LEAST_QUICK_DIM", 2)


@pytest.mark.slow
@pytest.mark.parametrize("name", WITHOUT_PPT)
@pytest.mark.parametrize("route", ["any", "search", "mixing", "interior point"])
def test_blocks_agree_with_one_matrix(name, route, request, monkeypatch, tmp_path):
    count = 2 if name == "NeymanPearson" else 3
    states, priors = shuffled_blocks([1, 2, 5, 6, 1])[:count], PRIORS[:count] / PRIORS[:count].sum()
    strategy = STRATEGIES[name](priors)
    whole = solve(states, priors, strategy=strategy)

    request.getfixturevalue("small_blocks")
    if route in ("search", "mixing"):
        monkeypatch.setattr(standard_form, "is_affordable", lambda blocks: len(blocks) == 1)
    if route == "mixing":
        monkeypatch.setattr("scipy.optimize.minimize", lambda function, start, **_: function(start))
    if route == "interior point":
        only_methods(monkeypatch, "interior point")
    result = solve(states, priors, strategy=strategy)

    assert (num_blocks(whole), num_blocks(result)) == (1, 5)
    assert result.certificate.lower_bound == pytest.approx(whole.certificate.lower_bound, abs=3e-9)
    assert_valid(result)
    np.testing.assert_allclose(
        born(states, result.povm.operators), result.confusion_matrix, atol=1e-12
    )
    assert result.evaluate(result.povm).is_optimal
    result.save(tmp_path / "saved")
    assert str(DiscriminationResult.load(tmp_path / "saved")) == str(result)


@pytest.mark.slow
def test_the_dual_operator_and_the_circuit_of_blocks(small_blocks):
    states = shuffled_blocks([3, 4, 1])
    result = solve(states, PRIORS)
    assert num_blocks(result) == 3
    assert independent_gap(result, states, PRIORS) <= 1e-9
    assert result.verify(2000, circuit=result.to_circuit("analytic"), seed=1).consistent


@pytest.mark.slow
@pytest.mark.parametrize("strategy", [None, "error-margin:0.1", "minimax"])
def test_options_work_block_by_block(strategy, small_blocks):
    states = shuffled_blocks([2, 3, 2])
    expected = solve(states, PRIORS, strategy=strategy)
    for options in ({"solver": "CLARABEL"}, {"minimal": True}):
        result = solve(states, PRIORS, strategy=strategy, **options)
        assert result.objective_value == pytest.approx(expected.objective_value, abs=2e-7)
        assert (result.solver, result.certificate.check()) == (
            options.get("solver", "native"),
            True,
        )


def test_histograms_give_a_sum_of_maxima():
    bins = np.random.default_rng(1).dirichlet(np.ones(256), 3)
    result = solve([np.diag(each) for each in bins], PRIORS)
    assert num_blocks(result) == 256
    expected = (PRIORS[:, None] * bins).max(axis=0).sum()
    assert result.success_probability == pytest.approx(expected, abs=1e-13)


@pytest.mark.slow
def test_histograms_share_a_tied_bin_as_a_linear_program_does():
    bins = np.random.default_rng(2).dirichlet(np.ones(64), 3)
    result = solve([np.diag(each) for each in bins], PRIORS, strategy="error-margin:0.07")
    right = (PRIORS[:, None] * bins).ravel()
    wrong = np.tile(PRIORS @ bins, 3) - right
    plain = linprog(-right, np.vstack([np.tile(np.eye(64), 3), wrong]), [1] * 64 + [0.07])
    assert result.objective_value == pytest.approx(-plain.fun, abs=1e-9)
    assert result.error_probability == pytest.approx(0.07, abs=1e-12)


def test_light_whose_phase_was_averaged_numerically():
    """Rounding is all that is left between the photon numbers, so counting photons is best."""
    photons, phases = np.arange(70), np.exp(2j * np.pi * np.arange(128) / 128)
    states, poisson = [], []
    for mean in (18, 22, 27):
        poisson.append(np.exp(photons * np.log(mean) - mean - gammaln(photons + 1)))
        poisson[-1] /= poisson[-1].sum()
        kets = np.sqrt(poisson[-1]) * phases[np.outer(range(128), photons) % 128]
        states.append(kets.T @ kets.conj() / 128)
    result = solve(states, PRIORS)
    assert num_blocks(result) > 60
    expected = (PRIORS[:, None] * poisson).max(axis=0).sum()
    assert result.success_probability == pytest.approx(expected, abs=1e-9)


def test_a_faint_coherence_joins_two_blocks():
    states = shuffled_blocks([32, 32], rank=32)
    first, second = np.flatnonzero(states[0, 0])[0], np.flatnonzero(states[0, 0] == 0)[0]
    states[0, first, second] = states[0, second, first] = 1e-9
    assert num_blocks(solve(states, PRIORS)) == 1


def test_infeasible_constraints_on_blocks_are_named(small_blocks):
    impossible = Custom(np.eye(3), at_most=[(1 - np.eye(3), 1e-3)])
    with pytest.raises(InvalidInputError, match="infeasible"):
        solve(shuffled_blocks([2, 2, 2]), strategy=impossible)


@pytest.mark.slow
def test_the_square_root_measurement_in_blocks():
    states = shuffled_blocks([16] * 16, rank=16)
    values, vectors = np.linalg.eigh(np.tensordot(PRIORS, states, 1))
    root = (vectors / np.sqrt(values)) @ vectors.conj().T
    found = square_root_measurement(Ensemble(states, PRIORS)).operators
    np.testing.assert_allclose(found, root @ (PRIORS[:, None, None] * states) @ root, atol=1e-10)


def without_whole(row):
    """A row of the table that no longer takes the problem in dimension 9, unless it splits that."""

    def applies(request):
        is_whole = request.sdp.first.states.dim == 9
        return row.applies(request) and (row.name == "hidden blocks" or not is_whole)

    return row._replace(applies=applies)


@pytest.mark.parametrize("strategy", ["exclusion", STRATEGIES["Custom, losses"](PRIORS)])
@pytest.mark.parametrize("leak", [0, 1e-4])
def test_blocks_that_the_basis_hides(strategy, leak, monkeypatch):
    """A `leak` between the blocks must not be overlooked, although it is small."""
    turn = random_unitary(9, seed=1).data
    states = turn @ shuffled_blocks([2, 3, 4]) @ turn.conj().T
    states[0] = (1 - leak) * states[0] + leak * random_state(np.random.default_rng(1), 9, 2)
    whole = solve(states, PRIORS, strategy=strategy)

    found, block_bases = [], hidden.block_bases
    monkeypatch.setattr(hidden, "_LEAST_DIM", 2)
    monkeypatch.setattr(hidden, "block_bases", lambda x: found.append(block_bases(x)) or found[-1])
    if not leak:  # Then nothing else is left to mend a wrong guess.
        monkeypatch.setattr(methods, "METHODS", [without_whole(row) for row in methods.METHODS])
    result = solve(states, PRIORS, strategy=strategy)
    assert sorted(map(len, found[0])) == ([] if leak else [2, 3, 4])
    assert result.objective_value == pytest.approx(whole.objective_value, abs=3e-9)
    assert_valid(result)


@pytest.mark.slow
def test_hidden_blocks_do_not_lift_a_bound_above_the_optimum_on_a_face():
    """The constraints force zeros here, and leaving them by 1e-16 would gain 1e-9."""
    for same_optimum in state_problems("Custom, CrossQSD", "zero priors", 64):
        certificates = [problem.solve().certificate for problem in same_optimum]
        lowest_upper = min(each.upper_bound for each in certificates)
        assert max(each.lower_bound for each in certificates) <= lowest_upper + 1e-10


def test_the_faint_levels_of_thermal_states_are_no_hidden_blocks():
    problem = solve(library.psk(4, 1, thermal_photons=0.1))._solved.problem
    assert hidden.block_bases(problem.spans[0].states) == []
