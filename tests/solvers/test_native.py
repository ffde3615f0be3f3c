import tracemalloc

import numpy as np
import pytest

from qiskit_optdetect import Ensemble, library
from qiskit_optdetect.core import limits
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.solvers.general import standard_form
from qiskit_optdetect.solvers.sdp import SDP
from qiskit_optdetect.strategies.gains import Gains
from tests.hard_ensembles import KINDS, independent_gap, random_state
from tests.reference import assert_valid, primal_optimum, random_problem, solve, success


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_hard_ensembles_reach_the_gap(kind):
    for seed in range(12):
        states, priors = kind(np.random.default_rng(seed))
        result = solve(states, priors)
        assert result.certificate.check()
        assert result.certificate.gap <= 1e-9
        assert independent_gap(result, states, priors) <= 1e-9


@pytest.mark.parametrize(
    ("dim", "count", "rank"), [(16, 4, 16), (32, 8, 4), (12, 30, 2), (70, 90, 1)]
)
def test_the_second_order_bound_is_a_bound(dim, count, rank):
    states, priors = random_problem(dim, count, rank)
    result = solve(states, priors)
    assert independent_gap(result, states, priors) <= 1e-9
    assert max(result.povm.ranks) <= rank


@pytest.mark.slow
@pytest.mark.parametrize("real", [False, True])
def test_the_interior_point_method_alone(real):
    states, priors = random_problem(4, 5, 2)
    states = states.real if real else states
    factors = Ensemble(states)._source.states.scaled(priors)
    sdp = SDP(factors, Gains(np.ones(5)))
    found = standard_form.solve([sdp], 1e-11, lambda steps, gap: None)
    povm, dual = found.povm, found.dual
    assert abs(sdp.bound(dual) - sdp.value(povm)) <= 1e-11
    optimum = primal_optimum(states, 5, success(priors))
    assert sdp.bound(dual) == pytest.approx(optimum, abs=1e-7)


def test_an_operator_on_the_edge_is_exactly_zero():
    # For |0> and |1>, X = diag(p, p) touches q|r><r| exactly when q = p.
    for nudge, ranks in [(-1e-7, (1, 1, 0)), (0, (1, 1, 0))]:
        result = solve(["0", "1", "r"], [1, 1, 1 + nudge], normalize=True)
        assert result.povm.ranks == ranks


def test_a_rare_orthogonal_state_is_still_recognised():
    result = solve(["00", "0+", "0r", "1r"], [0.5, 0.3, 0.2, 1e-14])
    assert result.confusion_matrix[3, 3] == pytest.approx(1, abs=1e-9)


@pytest.mark.slow
def test_very_many_states_take_linear_memory():
    rng = np.random.default_rng(1)
    states, priors = (
        [random_state(rng, 4) for _ in range(10_000)],
        rng.dirichlet(np.full(10_000, 9)),
    )
    tracemalloc.start()
    result = solve(states, priors)
    assert result.success_probability > priors.max()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2000 * len(states)
    assert independent_gap(result, states, priors) <= 1e-9


@pytest.mark.parametrize(
    ("ensemble", "symmetric", "fewest"),
    [
        (library.bb84(), 4, 2),
        (library.six_state(), 6, 2),
        (library.trine(), 3, 3),
        (library.symmetric(7, [1, 2]), 7, 3),
        (library.symmetric(100, [1, 2j]), 100, 2),
        (library.symmetric(12, [1, 2, 3]), 12, 3),
        (Ensemble([np.eye(3) / 3] * 3), 9, 3),
    ],
)
def test_minimal_finds_few_pieces(ensemble, symmetric, fewest):
    default, minimal = solve(ensemble), solve(ensemble, minimal=True)
    assert (sum(default.povm.ranks), sum(minimal.povm.ranks)) == (symmetric, fewest)
    assert np.ptp(default.confusion_matrix.diagonal()) < 1e-12
    assert minimal.success_probability == pytest.approx(default.success_probability, abs=1e-9)
    assert_valid(minimal)


@pytest.mark.parametrize(("dim", "count"), [(2, 60), (3, 150)])
def test_minimal_never_exceeds_the_square_of_the_dimension(dim, count):
    result = solve(library.random_ensemble(count, dim, seed=1), minimal=True)
    assert sum(result.povm.ranks) <= dim**2
    assert result.success_probability == pytest.approx(dim / count, abs=1e-9)


def test_minimal_bb84_needs_no_ancilla():
    assert solve(library.bb84(), minimal=True).to_circuit().num_qubits == 1


def test_the_interior_point_method_is_not_chosen_if_its_table_of_gains_cannot_fit(monkeypatch):
    monkeypatch.setattr(limits, "_machine_memory", lambda: 2**30)

    def is_affordable(count):
        states = Factors(np.ones((count, 2)), np.ones(count, int))
        return standard_form.is_affordable([SDP(states, Gains(np.ones(count)))])

    assert is_affordable(1000)
    assert not is_affordable(10_000)
