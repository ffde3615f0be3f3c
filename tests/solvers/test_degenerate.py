"""Structured problems: ties, faces, and gains in any units."""

import cvxpy as cp
import numpy as np
import pytest
from qiskit.circuit.library import RYGate
from qiskit.quantum_info import DensityMatrix, random_quantum_channel, random_statevector
from qiskit_aer.noise import amplitude_damping_error
from scipy.linalg import null_space

from qiskit_optdetect import ChannelDiscrimination, DiscriminationResult, Ensemble
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.solvers.min_error import slackness
from qiskit_optdetect.strategies import BayesCost, Custom, MinimumError, Unambiguous
from tests import structured_ensembles as structured
from tests.hard_ensembles import each_error_at_most
from tests.nudging import nudged
from tests.reference import random_problem, solve
from tests.solvers.test_splitting import only_interior_point, only_splitting

# Faint eigenvalues and hopeless strategies warn, and the gaps are tested here.
lenient = pytest.mark.filterwarnings("ignore::qiskit_optdetect.OptDetectWarning")


@pytest.mark.slow
@lenient
@pytest.mark.parametrize("name", structured.STRATEGIES)
def test_the_campaign_at_its_small_sizes(name):
    groups = [
        group
        for family in structured.STATE_FAMILIES
        for group in structured.state_problems(name, family, 8 if "ppt" in name else 18)
    ]
    for family in structured.CHANNEL_FAMILIES:
        groups += list(structured.channel_problems(name, family))[::2]
    for problems in groups:
        certificates = [problem.solve().certificate for problem in problems]
        assert all(each.check() and each.gap <= 1e-6 for each in certificates)
        lower = max(each.lower_bound for each in certificates)
        assert lower <= min(each.upper_bound for each in certificates) + 1e-11


@pytest.mark.slow
@pytest.mark.parametrize("costs", [[[0, 1], [2, 0]], [[-2, -1], [7, 5]], [[0, 1e-7], [2e-7, 0]]])
def test_costs_for_two_uses_of_damping(costs):
    """Sent |11⟩, damping is missed with the chance 1/4, and the identity never."""
    channels = ["I", amplitude_damping_error(0.5)]
    result = ChannelDiscrimination(channels, strategy=BayesCost(costs), uses=2).solve()
    expected = (costs[0][0] + costs[1][0] / 4 + 3 * costs[1][1] / 4) / 2
    assert result.objective_value == pytest.approx(expected, abs=1e-8 * np.ptp(costs))


@pytest.mark.slow
@pytest.mark.parametrize("route", [lambda _: None, only_interior_point, only_splitting])
@pytest.mark.parametrize("size", [(4, 3, 1), (6, 3, 2), (8, 2, 3)])
def test_no_answer_depends_on_a_shift_or_a_scale_of_the_gains(size, route, monkeypatch):
    states, priors = random_problem(*size)
    plain = each_error_at_most(priors, 0.05)
    expected = solve(states, priors, strategy=plain).objective_value
    route(monkeypatch)
    for scale, shift in ((1, -priors), (1, -1 - priors), (1e6, 3 * priors), (1e-6, -priors)):
        gains = scale * (np.array(plain.gains) + shift[:, None])
        strategy = Custom(gains, at_most=plain.at_most, inconclusive=True)
        found = solve(states, priors, strategy=strategy).objective_value
        assert found / scale - shift.sum() == pytest.approx(expected, abs=2e-9)


@pytest.mark.slow
def test_seven_bell_states_with_ppt(tmp_path):
    states = structured.one_too_many_bell_states(6)
    certificate = solve(states, strategy=MinimumError(ppt=[0])).certificate
    assert 6 / 7 - 1e-6 <= certificate.lower_bound <= 6 / 7 <= certificate.upper_bound

    # Reading both sides names five of the seven for certain.
    result = solve(states, strategy=Unambiguous(ppt=[0]))
    assert 5 / 7 < result.certificate.lower_bound <= 6 / 7
    assert result.certificate.gap <= 1e-6
    result.save(tmp_path / "saved")
    assert DiscriminationResult.load(tmp_path / "saved").to_dict() == result.to_dict()


@pytest.mark.parametrize("solver", ["auto", "CLARABEL"])
def test_three_bell_states_are_named_once_in_three(solver):
    """In one common basis, one of the three has the odd parity."""
    states = structured.one_too_many_bell_states(2)
    certificate = solve(states, strategy=Unambiguous(ppt=[0]), solver=solver).certificate
    assert 1 / 3 - 1e-6 <= certificate.lower_bound <= 1 / 3 + 1e-12
    assert certificate.upper_bound >= 1 / 3 - 1e-12


@pytest.mark.slow
def test_cross_qsd_with_equal_states_and_a_prior_of_zero():
    states, priors = structured.drawn_states(16, 4, [0, 0, 1, 2]), np.array([0.3, 0.3, 0.4, 0])
    result = solve(states, priors, strategy=structured.cross_qsd(priors))

    # The twins can give no answer. State 3 is never sent, so its answer is for no other state.
    twin, _, third, unsent = (state.data for state in states)
    spaces = [null_space(each, 1e-10) for each in (twin, twin + third)]
    blocks = [cp.Variable((space.shape[1],) * 2, hermitian=True) for space in spaces]
    named, other = (space @ block @ space.conj().T for space, block in zip(spaces, blocks))
    limits = [block >> 0 for block in blocks] + [np.eye(16) - named - other >> 0]
    limits.append(cp.real(cp.trace(unsent @ (0.9 * named - 0.1 * other))) <= 0)
    plain = cp.Problem(cp.Maximize(0.4 * cp.real(cp.trace(third @ named))), limits)
    assert result.objective_value == pytest.approx(plain.solve("SCS", eps=1e-8), abs=1e-6)
    assert (
        result.objective_value
        >= solve(states, priors, strategy="unambiguous").objective_value - 1e-9
    )
    assert result.certificate.check()


@pytest.mark.slow
def test_two_adaptive_uses_of_a_qutrit_reach_their_gap():
    channels = [random_quantum_channel(3, rank=3, seed=seed) for seed in (1, 2)]
    result = ChannelDiscrimination(channels, uses=2, adaptive=True).solve()
    assert result.certificate.gap <= 1e-8


def test_the_sharper_bound_needs_a_positive_start():
    """For a POVM far from the optimum, Σ Π C has a negative eigenvalue, and no multiple helps."""
    states = Factors(np.array([[1, 0], [0.6, 0.8]]) / 2**0.5, np.ones(2, int))
    basis = np.array([[np.cos(0.9), np.sin(0.9)], [-np.sin(0.9), np.cos(0.9)]])
    assert slackness.second_order_bound(states.with_rows(basis), states, 1e-9) is None


@pytest.mark.slow
@lenient
def test_nearly_orthogonal_outputs_keep_their_unambiguous_answer():
    """Their supports overlap by so little that no Newton step makes the POVM exact."""
    gate = RYGate(2.4).to_matrix()
    found = ChannelDiscrimination([structured.damping(0.5), gate], uses=2, strategy="unambiguous")
    states = [DensityMatrix(state) for state in found.solve().detector.ensemble]
    assert solve(states, strategy="unambiguous").certificate.gap <= 1e-6


@lenient
def test_an_answer_that_can_never_be_trusted_enough_does_not_spoil_the_other():
    """No result makes the pure state 90% likely, so its outcome is 0 for no linear reason."""
    priors, mixed = np.array([0.3732, 0.6268]), np.array([0.0804, -0.7952, -0.0336])
    pure = np.array([0.9497, -0.298, -0.0952])
    pure /= np.linalg.norm(pure)
    states = Ensemble.from_bloch([mixed, pure], priors)
    result = solve(states, strategy=structured.cross_qsd(priors))
    # Only the direction that the pure state lacks can name the mixed one.
    expected = priors[0] * (1 - mixed @ pure) / 2
    assert result.success_probability == pytest.approx(expected, abs=1e-5)
    assert result.certificate.check()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_the_last_digit_does_not_decide_whether_a_narrow_face_is_proved(seed):
    """Its interior operator has an eigenvalue near 4e-5, whatever is done."""
    *_, problems = structured.state_problems("Unambiguous, ppt", "zero priors", 16)
    certificate = solve(
        nudged(problems[0].ensemble, seed), strategy=Unambiguous(ppt=[0])
    ).certificate
    assert certificate.check()
    assert certificate.gap <= 1e-7
    assert certificate.lower_bound == pytest.approx(0.1084603, abs=2e-7)


@pytest.mark.parametrize("seed", range(4))
def test_damped_states_need_two_exposers(seed, tmp_path):
    """Damping turns |0,a⟩ + |1,b⟩ into a mixture of |0,b⟩ and |0,a⟩ + c|1,b⟩.

    A PPT operator that misses both also misses |0,a⟩ and |1,b⟩, so on two qubits it is a multiple
    of the projector on |1,b⊥⟩. That leaves a problem about the second qubit alone.
    """
    kets = [random_statevector(4, seed=10 * seed + index) for index in range(2)]
    result = solve(
        Ensemble(kets).evolve(structured.damping(0.3), [0]), strategy=Unambiguous(ppt=[0])
    )
    undamped = np.array([ket.data[1::2] for ket in kets])
    weights = 0.7 * np.linalg.norm(undamped, axis=1) ** 2 / 2
    second = solve(undamped, weights, strategy="unambiguous", normalize=True)
    expected = weights.sum() * second.success_probability
    assert result.certificate.lower_bound == pytest.approx(expected, abs=1e-6)
    assert result.certificate.upper_bound == pytest.approx(expected, abs=1e-6)
    result.save(tmp_path / "saved")
    assert DiscriminationResult.load(tmp_path / "saved").to_dict() == result.to_dict()


@pytest.mark.parametrize(
    ("strategy", "expected"), [("exclusion", 1), (BayesCost([[0, 1], [1, 0], [2, 2]]), None)]
)
def test_a_block_that_gains_nothing_gets_any_answer(strategy, expected):
    """Only the mixed state reaches the smaller spins, and no answer to it matters."""
    states = Ensemble.from_bloch([[0, 0, 1], [1, 0, 0], [0, 0.5, 0]], [0.4, 0.6, 0]).copies(5)
    if strategy != "exclusion":
        expected = (1 - np.sqrt(1 - 4 * 0.4 * 0.6 / 2**5)) / 2
    result = solve(states, strategy=strategy)
    assert result.objective_value == pytest.approx(expected, abs=1e-9)
    assert result.certificate.check()


@pytest.mark.parametrize("strategy", ["unambiguous", "maximum-confidence", "error-margin:0"])
def test_a_single_state_is_always_named(strategy):
    result = solve(["0"], strategy=strategy)
    assert result.success_probability == pytest.approx(1)
    assert result.evaluate(result.povm).is_optimal
