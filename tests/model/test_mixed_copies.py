"""Copies of mixed qubits, in blocks of total spin."""

import math
import pickle
from functools import reduce

import numpy as np
import pytest
from qiskit.quantum_info import DensityMatrix, random_density_matrix
from qiskit_aer.noise import depolarizing_error
from qiskit_aer.primitives import SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeGuadalupeV2
from scipy.linalg import expm
from scipy.stats import binom

from qiskit_optdetect import (
    DiscriminationResult,
    Ensemble,
    InvalidInputError,
    OptimalDiscrimination,
    library,
    square_root_measurement,
)
from qiskit_optdetect.core import limits
from qiskit_optdetect.model import copies as copy_spaces
from qiskit_optdetect.strategies import BayesCost, MinimumError
from tests.reference import assert_valid, random_problem, solve
from tests.structured_ensembles import cross_qsd

TWO = Ensemble.from_bloch([(0, 0, 0.9), (0.45, 0, 0.9 * np.cos(np.pi / 6))])
THREE = Ensemble.from_bloch([(0, 0, 0.9), (0.2, 0, 0.85), (0.05, 0.22, 0.8)], [0.5, 0.3, 0.2])
WITH_PURE = Ensemble.from_bloch(
    [(0.6, 0, 0.8), (0.3, -0.4, 0.5), (0, 0.28, -0.96)], [0.2, 0.3, 0.5]
)
PAIR = Ensemble.from_bloch([(0.48, 0.36, 0.8), (0.3, -0.4, 0.5)], [0.3, 0.7])


def in_blocks(ensemble, count):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(copy_spaces, "_MAX_WRITTEN_AMPLITUDES", 0)
        return ensemble.copies(count)


def by_hand(ensemble, count):
    powers = [reduce(np.kron, [DensityMatrix(state).data] * count) for state in ensemble]
    return Ensemble(powers, ensemble.priors)


def spin_blocks(state, count):
    """A qubit ρ = c·exp(b·σ) has the copies c^k exp(2b·J), and spin j occurs n_j times."""
    matrix = DensityMatrix(state).data
    bloch = np.array(
        [2 * matrix[1, 0].real, 2 * matrix[1, 0].imag, (matrix[0, 0] - matrix[1, 1]).real]
    )
    length = np.linalg.norm(bloch)
    x, y, z = bloch / length * np.arctanh(length)
    for lows in range(count // 2 + 1):
        spin = count / 2 - lows
        m = np.arange(spin, -spin - 1, -1)
        raising = np.diag(np.sqrt(spin * (spin + 1) - m[1:] * (m[1:] + 1)), 1)
        field = (x - 1j * y) * raising + (x + 1j * y) * raising.T + 2 * z * np.diag(m)
        occurrences = math.comb(count, lows) - (math.comb(count, lows - 1) if lows else 0)
        yield float(occurrences) * expm(
            field + count / 2 * np.log((1 - length**2) / 4) * np.eye(len(m))
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ensemble", "count", "optimum"),
    [
        (TWO, 10, 0.8141843173),
        (TWO, 100, 0.9975422574),
        (THREE, 30, 0.6764025482),
        pytest.param(THREE, 100, 0.8658067401, marks=pytest.mark.campaign),
    ],
)
def test_known_optima(ensemble, count, optimum):
    """Each optimum follows from weak duality, on blocks that are derived in this file.

    The POVM reaches it there, and Tr X bounds it once X is lifted above each weighted state.
    """
    result = solve(in_blocks(ensemble, count))
    operators, dual = result.povm.operators, result.certificate.dual
    lower, upper, start = 0, 0, 0
    for states in zip(*(spin_blocks(state, count) for state in ensemble)):
        weighted = ensemble.priors[:, None, None] * states
        block = slice(start, start := start + len(states[0]))
        povm = operators[:, block, block]
        assert np.abs(povm.sum(axis=0) - np.eye(len(povm[0]))).max() <= 1e-12
        assert np.linalg.eigvalsh(povm).min() >= -1e-12
        lower += np.vdot(weighted, povm).real
        lacking = np.linalg.eigvalsh(weighted - dual[block, block]).clip(0).sum()
        upper += dual[block, block].trace().real + lacking
    assert (lower, upper) == pytest.approx((optimum, optimum), abs=1e-9)
    assert result.success_probability == pytest.approx(optimum, abs=1e-9)
    assert (result.certificate.check(), result.certificate.gap <= 1e-9) == (True, True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ensemble", "count", "least"),
    [(TWO, 10, 0.7777), (TWO, 100, 0.9910), (THREE, 30, 0.5939), (THREE, 100, 0.729)],
)
def test_what_single_copies_reach_on_aer(ensemble, count, least):
    result = solve(ensemble.copies(count))
    circuit = result.to_circuit(max_two_qubit_gates=0)
    assert least <= circuit.metadata["success_probability"] < result.success_probability
    assert circuit.metadata["accuracy"] == 0
    assert result.verify(3000, circuit=circuit, seed=1).consistent


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ensemble", "count", "strategy"),
    [
        (THREE, 7, None),
        (THREE, 3, None),
        (WITH_PURE, 6, None),
        (WITH_PURE, 6, BayesCost([[0, 3], [1, 0], [2, 1]])),
        (THREE, 6, "exclusion"),
        (PAIR, 7, "neyman-pearson:0.01"),
        (PAIR, 6, "minimax"),
        (THREE, 4, "minimax"),
        (THREE, 4, "error-margin:0.1"),
        (WITH_PURE, 4, "unambiguous"),
        (PAIR, 5, "neyman-pearson:0"),
        (PAIR, 3, "maximum-confidence"),
        (PAIR, 5, "maximum-confidence"),
        (THREE, 5, "minimax"),
        (WITH_PURE, 5, "error-margin:0.001"),
        (THREE, 5, "error-margin:1e-9"),
        (THREE, 5, "fixed-inconclusive:0.4"),
        (WITH_PURE, 5, "unambiguous"),
        (WITH_PURE, 5, "unambiguous-exclusion"),
        (THREE, 5, cross_qsd(THREE.priors, 0.4, 0.4)),
    ],
)
@pytest.mark.filterwarnings("ignore:This criterion depends")  # Written out, eigenvalues are faint.
def test_blocks_agree_with_the_written_out_states(ensemble, count, strategy, tmp_path):
    expected = solve(by_hand(ensemble, count), strategy=strategy)
    for copies in (in_blocks(ensemble, count), ensemble.copies(count)):
        result = solve(copies, strategy=strategy)
        assert result.certificate.lower_bound == pytest.approx(
            expected.certificate.lower_bound, abs=2e-9
        )
        assert_valid(result)
        probabilities = [result.povm.probabilities(state) for state in copies]
        np.testing.assert_allclose(probabilities, result.confusion_matrix, atol=1e-10)
        result.save(tmp_path / "saved")
        assert str(DiscriminationResult.load(tmp_path / "saved")) == str(result)
    assert result.povm.dim == 2**count


@pytest.mark.slow
@pytest.mark.parametrize("count", [41, 301])
def test_commuting_states_reach_the_majority_vote_with_its_digits(count):
    axis = 0.35 * np.array([0.48, -0.6, 0.64])
    result = solve(Ensemble.from_bloch([axis, -axis]).copies(count))
    assert result.error_probability == pytest.approx(binom.cdf(count // 2, count, 0.675), rel=1e-4)
    assert "not resolved" not in str(result)


def test_an_error_below_the_gap_says_so():
    assert "not resolved" in str(
        solve(library.trine().evolve(depolarizing_error(0.1, 1)).copies(90))
    )


def test_a_state_of_full_rank_has_no_kernel_however_faint():
    result = solve(
        Ensemble.from_bloch([(0, 0, 1), (0.1, 0.1, 0.98)]).copies(14), strategy="unambiguous"
    )
    assert result.confusion_matrix[0, 0] == 0
    assert result.confusion_matrix[1, 1] == pytest.approx(1 - 0.99**14, abs=1e-8)
    assert result.certificate.check()


def test_copies_of_copies_and_zero_priors():
    expected = solve(THREE.copies(40), [0.6, 0, 0.4]).success_probability
    pair = Ensemble([THREE[0], THREE[2]], [0.6, 0.4])
    for copies in (pair.copies(2).copies(20), pair.copies(20).copies(2)):
        assert solve(copies).success_probability == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(
    "damage", ["dual_operator", "povm_rows", "span_basis", "span_rows", "state_rows"]
)
def test_a_saved_result_opens_unless_it_is_damaged(damage, tmp_path):
    result = solve(THREE.copies(40))
    result.save(tmp_path / "saved")
    for copy in (DiscriminationResult.load(tmp_path / "saved"), pickle.loads(pickle.dumps(result))):
        assert copy.to_dict() == result.to_dict()
    with np.load(tmp_path / "saved") as archive:
        arrays = dict(archive)
    arrays[damage] = 0.99 * arrays[damage]
    np.savez(tmp_path / "damaged.npz", **arrays)
    with pytest.raises(InvalidInputError, match="damaged"):
        DiscriminationResult.load(tmp_path / "damaged.npz")


@pytest.mark.slow
def test_noise_aware_on_a_device():
    backend, result = FakeGuadalupeV2(), solve(THREE.copies(14))
    circuit = result.to_circuit("noise_aware", backend=backend)
    run = result.verify(5000, backend=backend, circuit=circuit, seed=1)
    assert run.noisy == pytest.approx(circuit.metadata["noisy_success_probability"], abs=1e-9)
    assert (run.consistent, run.noisy < run.ideal) == (True, True)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: solve(TWO.copies(20)).to_circuit(), "max_two_qubit_gates=0"),
        (lambda: solve(TWO.copies(20)).verify(), "max_two_qubit_gates=0"),
        (lambda: solve(TWO.copies(8).copies(1)).povm.probabilities("0"), "dimension"),
        (lambda: solve(THREE.copies(30), solver="SCS"), "solver='auto'"),
        (lambda: solve(THREE.copies(20), strategy="minimax", solver="SCS"), "solver='auto'"),
        (lambda: solve(TWO.copies(20), strategy=MinimumError(ppt=[0])), "no amplitudes"),
        (lambda: TWO.copies(20).evolve("X"), "before copies"),
        (lambda: TWO.copies(10_001), "10,000"),
        (
            lambda: Ensemble([random_density_matrix(3, seed=1)] * 2).copies(20),
            "single qubits.*chernoff_exponent",
        ),
    ],
)
def test_refusals(call, message):
    with pytest.raises(InvalidInputError, match=message):
        call()


def test_blocks_have_a_dual_operator_and_probabilities():
    many = Ensemble(*random_problem(2, 3, 2)).copies(20)
    result = OptimalDiscrimination(many).solve()
    dual = result.certificate.dual
    assert np.trace(dual).real == pytest.approx(result.success_probability, abs=1e-8)
    for prior, state in zip(many.priors, many.states):
        assert np.linalg.eigvalsh(dual - prior * state.data)[0] > -1e-12
    np.testing.assert_allclose(result.povm.probabilities(many), result.confusion_matrix, atol=1e-9)


@pytest.mark.slow
def test_pubs_for_many_copies_belong_to_their_number_of_copies():
    single = Ensemble.from_bloch([[0, 0, 0.9], [0.2, 0.1, 0.8]], [0.4, 0.6])
    result, other = (OptimalDiscrimination(single.copies(k)).solve() for k in (20, 21))
    pubs = result.verification_pubs(2000, circuit=result.to_circuit(max_two_qubit_gates=0), seed=1)
    job = SamplerV2(options={"backend_options": {"method": "matrix_product_state"}}, seed=1).run(
        pubs
    )
    assert result.analyze(job.result()).consistent
    with pytest.raises(InvalidInputError):
        other.analyze(job.result())


@pytest.mark.parametrize("rank", [1, 2])
def test_copies_of_copies(rank):
    single = Ensemble.from_bloch(np.array([[0, 0, 1], [0.28, 0, 0.96]]) * [1, 0.9][rank - 1])
    twice, once = (
        OptimalDiscrimination(e).solve() for e in (single.copies(15).copies(2), single.copies(30))
    )
    assert twice.success_probability == pytest.approx(once.success_probability, abs=1e-9)


def test_merged_copies_are_mixtures_of_copies():
    states, _ = random_problem(2, 3, 2)
    merged = Ensemble(states, labels=["a", "a", "b"]).copies(6).merged()
    powers = [state.data for state in Ensemble(states).copies(6).states]
    helstrom = (1 + np.abs(np.linalg.eigvalsh(powers[0] + powers[1] - powers[2])).sum() / 3) / 2
    assert OptimalDiscrimination(merged).solve().success_probability == pytest.approx(helstrom)


@pytest.mark.slow
@pytest.mark.campaign
def test_a_margin_for_a_hundred_copies():
    result = solve(THREE.copies(100), strategy="error-margin:0.05")
    assert result.objective_value == pytest.approx(0.6802137, abs=5e-8)
    assert result.error_probability == pytest.approx(0.05, abs=1e-12)
    assert (result.certificate.check(), result.certificate.gap <= 1e-9) == (True, True)


def test_solving_writes_no_copies_out_whatever_the_memory(monkeypatch, tmp_path):
    monkeypatch.setattr(limits, "_machine_memory", lambda: 2**27)
    copies = THREE.copies(12)
    result = solve(copies, strategy="error-margin:0.1")
    result.save(tmp_path / "saved")
    loaded = DiscriminationResult.load(tmp_path / "saved")
    assert (copies.dim, loaded.ensemble.dim, str(loaded)) == (4096, 4096, str(result))
    assert (tmp_path / "saved").stat().st_size < 10**6
    with pytest.raises(InvalidInputError, match="would need"):
        copies.states  # noqa: B018


@pytest.mark.slow
def test_written_copies_have_their_states_and_an_exact_circuit():
    copies = WITH_PURE.copies(5)
    for found, expected in zip(copies.states, by_hand(WITH_PURE, 5).states):
        assert DensityMatrix(found) == DensityMatrix(expected)
    result = solve(copies)
    assert result.evaluate(result.to_circuit("analytic")).is_optimal


@pytest.mark.parametrize("count", [6, 44])
def test_the_square_root_measurement_is_complete(count):
    copies = Ensemble.from_bloch([(0, 0, 0.99), (0.1, 0, 0.98)]).copies(count)
    operators = square_root_measurement(copies).operators
    np.testing.assert_allclose(operators.sum(axis=0), np.eye(copies.dim), atol=1e-12)


def test_a_constrained_strategy_is_sent_only_to_a_circuit_that_it_can_have():
    result = solve(THREE.copies(16), strategy="minimax")
    with pytest.raises(InvalidInputError, match="reads each qubit alone"):
        result.to_circuit()
    assert result.to_circuit(max_two_qubit_gates=0).metadata["two_qubit_gates"] == 0

    with pytest.warns(UserWarning, match="depends on which directions"):
        result = solve(THREE.copies(16), strategy="maximum-confidence")
    for options in ({}, {"max_two_qubit_gates": 0}):
        with pytest.raises(InvalidInputError, match="fewer") as refusal:
            result.to_circuit(**options)
        assert "reads each" not in str(refusal.value)
        assert "out for the exact" not in str(refusal.value)
