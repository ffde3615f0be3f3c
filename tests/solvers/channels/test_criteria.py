"""Channels under every criterion, in turn, with a fixed probe, estimated, and as measurements."""

import re
from functools import reduce

import cvxpy as cp
import numpy as np
import pytest
from qiskit.circuit.library import CXGate, PhaseGate, RXGate, RYGate, SXGate
from qiskit.primitives import StatevectorSampler
from qiskit.quantum_info import (
    Choi,
    DensityMatrix,
    Kraus,
    Operator,
    Statevector,
    random_density_matrix,
    random_quantum_channel,
    random_statevector,
    random_unitary,
)
from qiskit_aer import AerSimulator
from qiskit_aer.noise import amplitude_damping_error, depolarizing_error, pauli_error
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_optdetect import (
    POVM,
    ChannelDiscrimination,
    ChannelResult,
    InvalidInputError,
    OptDetectWarning,
    decode_counts,
    visualization,
)
from qiskit_optdetect.solvers.general import standard_form
from qiskit_optdetect.strategies import BayesCost, MinimumError, Unambiguous
from tests.combs import comb_testers
from tests.reference import random_povm, solve

DAMPING, FLIP = amplitude_damping_error(0.67), pauli_error([("X", 0.13), ("I", 0.87)])
Z, X = POVM.from_vectors(["0", "1"]), POVM.from_vectors(["+", "-"])
PRIORS = np.array([0.5, 0.3, 0.2])


COSTS = np.array([[0, 2], [1, 0], [3, 1]])


def best(channels, priors=None, **options):
    result = ChannelDiscrimination(channels, priors, **options).solve()
    assert result.certificate.check()
    return result


def random_channels(count, inputs=2, outputs=2, rank=2):
    return [random_quantum_channel(inputs, outputs, rank, seed=seed) for seed in range(count)]


def plain_optimum(channels, outcomes, objective, constraints=lambda table: [], uses=1):
    """Over testers whose sum is a comb, written with partial traces."""
    inputs, outputs = channels[0].dim
    chois = [reduce(np.kron, [Choi(channel).data] * uses) for channel in channels]
    testers, rules = comb_testers(outcomes, inputs, outputs, uses)
    table = cp.bmat([[cp.real(cp.trace(choi @ each)) for each in testers] for choi in chois])
    problem = cp.Problem(cp.Maximize(objective(table)), [*rules, *constraints(table)])
    return problem.solve(solver="SCS", eps=1e-8)


def right(table):
    return sum(prior * table[i, i] for i, prior in enumerate(PRIORS))


@pytest.mark.parametrize(
    ("channels", "options", "value"),
    [
        (["I", PhaseGate(0.7)], {"strategy": "unambiguous"}, 1 - np.cos(0.35)),
        (["I", PhaseGate(0.7)], {"strategy": "unambiguous", "uses": 3}, 1 - np.cos(1.05)),
        ([DAMPING, FLIP], {"strategy": "unambiguous"}, 0.113886),
        ([DAMPING, FLIP], {"strategy": "minimax"}, 0.740108),
        ([DAMPING, FLIP, "S"], {"strategy": "exclusion"}, 0.937568),
        ([DAMPING, FLIP], {"uses": 2}, 0.8346286),
        ([DAMPING, FLIP], {"uses": 2, "adaptive": True}, 0.8446977),
        (["I", SXGate(), RYGate(np.pi / 2), "S"], {"uses": 2}, 0.9571068),
        (["I", SXGate(), RYGate(np.pi / 2), "S"], {"uses": 2, "adaptive": True}, 1),
        ([Z, X], {}, 0.853553),
    ],
)
def test_known_values(channels, options, value):
    result = best(channels, **options)
    assert result.objective_value == pytest.approx(value, abs=6e-7)
    assert result.certificate.gap <= 1e-8


@pytest.mark.slow
def test_three_adaptive_uses():
    result = best([DAMPING, FLIP], uses=3, adaptive=True)
    assert result.success_probability == pytest.approx(0.89277, abs=1e-5)
    assert result.certificate.gap <= 1e-5
    assert result.verify(2000, seed=1).consistent


MODELS = {
    "minimum-error": (3, right, lambda _: []),
    "minimax": (3, lambda table: cp.min(cp.diag(table)), lambda _: []),
    "exclusion": (3, lambda table: 1 - right(table), lambda _: []),
    "error-margin:0.02": (4, right, lambda t: [1 - right(t) - PRIORS @ t[:, 3] <= 0.02]),
    "fixed-inconclusive:0.3": (4, right, lambda t: [PRIORS @ t[:, 3] == 0.3]),
    BayesCost(COSTS): (2, lambda t: -cp.sum(cp.multiply(PRIORS[:, None] * COSTS, t)), lambda _: []),
}


@pytest.mark.slow
@pytest.mark.parametrize("uses", [1, 2])
@pytest.mark.parametrize("strategy", MODELS, ids=str)
def test_random_channels_against_a_plain_model_and_on_aer(strategy, uses, tmp_path):
    channels = random_channels(3, rank=3)
    result = best(channels, PRIORS, strategy=strategy, uses=uses, adaptive=True)
    expected = abs(plain_optimum(channels, *MODELS[strategy], uses=uses))
    assert result.objective_value == pytest.approx(expected, abs=2e-6)
    assert result.certificate.gap <= 3e-8
    result.save(tmp_path / "saved")
    loaded = ChannelResult.load(tmp_path / "saved")
    assert (str(loaded), loaded.to_dict()) == (str(result), result.to_dict())
    assert loaded.verify(3000, seed=1).consistent


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["minimax", "unambiguous", "neyman-pearson:0.05"])
def test_both_general_methods_agree_on_channels(strategy, monkeypatch):
    channels = random_channels(2)
    central = best(channels, strategy=strategy)
    monkeypatch.setattr(standard_form, "is_affordable", lambda _: False)
    split = best(channels, strategy=strategy)
    assert split.objective_value == pytest.approx(central.objective_value, abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("sizes", [(2, 4, 1), (4, 2, 2)], ids=str)
def test_adaptive_uses_that_change_the_size(sizes):
    first = Kraus(random_channels(1, *sizes)[0])
    result = best(
        [first, first.dot(Operator(np.diag(np.exp(0.3j * np.arange(sizes[0])))))],
        uses=2,
        adaptive=True,
    )
    assert 0.6 < result.success_probability < 0.99
    assert result.verify(3000, seed=1).consistent


@pytest.mark.parametrize(
    ("uses", "angle"),
    [(5, 0.1), (31, 0.1), (32, 0.1), (45, 0.1), (3, 2), (2, np.pi), (10_000, 1e-4)],
)
def test_two_unitaries_in_turn(uses, angle):
    first = random_unitary(2, seed=1)
    result = best([first, first.dot(PhaseGate(angle))], uses=uses, adaptive=True)
    expected = (1 + np.sin(min(uses * angle, np.pi) / 2)) / 2
    assert result.success_probability == pytest.approx(expected, abs=1e-9)
    assert (result.certificate.gap <= 1e-9, result.probe.num_qubits) == (True, 1)


@pytest.mark.parametrize("angle", [0.2, 0.9, 5])
def test_the_whole_sequence_by_qiskits_simulation(angle):
    first, turn = (random_unitary(4, seed=seed) for seed in range(2))
    phases = Operator(np.diag(np.exp(1j * angle * np.array([0, 0.3, 0.6, 1]))))
    gates = [first.to_instruction(), (first @ turn @ phases @ turn.adjoint()).to_instruction()]
    result = best(gates, [0.3, 0.7], uses=6, adaptive=True)
    for gate, expected in zip(gates, result.confusion_matrix):
        circuit = result.to_circuit(gate)
        assert (circuit.num_qubits, circuit.count_ops()["barrier"]) == (2, 12)
        counts = StatevectorSampler(seed=1).run([circuit], shots=4000).result()[0].data.outcome
        np.testing.assert_allclose(decode_counts(circuit, counts) / 4000, expected, atol=0.03)
    assert (result.error_probability < 1e-12) == (6 * angle > np.pi)


@pytest.mark.slow
def test_an_over_rotation_on_a_device():
    result = best([RXGate(1.0), RXGate(1.1)], uses=32, adaptive=True)
    run = result.verify(2000, backend=FakeManilaV2(), seed=1)
    assert (run.consistent, 0.9 < run.noisy < 1) == (True, True)


@pytest.mark.slow
@pytest.mark.parametrize(
    "probe", ["r", random_statevector(4, seed=1), random_density_matrix(4, 3, seed=1)], ids=type
)
def test_a_fixed_probe(probe, tmp_path):
    channels = random_channels(3)
    result = best(channels, PRIORS, probe=probe)
    sent = DensityMatrix(Statevector.from_label(probe) if isinstance(probe, str) else probe)
    expected = solve([sent.evolve(channel, [0]) for channel in channels], PRIORS)
    assert result.success_probability == pytest.approx(expected.success_probability, abs=1e-8)
    assert (DensityMatrix(result.probe), "given probe" in str(result)) == (sent, True)
    result.save(tmp_path / "saved")
    assert ChannelResult.load(tmp_path / "saved").verify(2000, seed=1).consistent


@pytest.mark.slow
def test_measurements_are_boxes_whose_outcome_is_seen():
    povms = [random_povm(2, 3, seed) for seed in range(3)]
    as_channels = [
        Choi(sum(np.kron(op.T, np.diag(np.eye(3)[j])) for j, op in enumerate(povm.operators)), 2, 3)
        for povm in povms
    ]
    result = best(povms, PRIORS)
    assert result.success_probability == pytest.approx(
        plain_optimum(as_channels, 3, right), abs=1e-6
    )
    job = StatevectorSampler().run(result.verification_pubs(2000))
    assert result.analyze(job.result()).p_value > 1e-6
    circuit = best([Z, X]).to_circuit(X)
    counts = AerSimulator().run(circuit, shots=2000, seed_simulator=1).result().get_counts()
    assert decode_counts(circuit, counts)[1] / 2000 == pytest.approx(0.8536, abs=0.03)


def test_outcomes_are_matched_by_their_names():
    same = [
        POVM.from_vectors({"up": "0", "down": "1"}),
        POVM.from_vectors({"down": "1", "up": "0"}),
    ]
    assert best(same).success_probability == pytest.approx(0.5)
    assert best([Z, POVM.from_vectors(["1", "0"])]).success_probability == pytest.approx(1)


@pytest.mark.slow
def test_an_estimate_is_moved_to_the_nearest_channel():
    noise = np.random.default_rng(0).normal(size=(16, 32)).view(complex)
    estimate = Choi(Choi(CXGate()).data + 0.015 * (noise + noise.conj().T))
    with pytest.raises(InvalidInputError, match="project=True"):
        ChannelDiscrimination([estimate, "II"])
    with pytest.warns(OptDetectWarning, match=r"moved channels\[0\] by 0.\d+, as"):
        problem = ChannelDiscrimination([estimate, "II"], project=True)
    nearest = cp.Variable((16, 16), hermitian=True)
    rules = [nearest >> 0, cp.partial_trace(nearest, (4, 4), 1) == np.eye(4)]
    distance = cp.sum_squares(nearest - estimate.data)
    cp.Problem(cp.Minimize(distance), rules).solve(solver="SCS", eps=1e-9)
    found = Choi(Kraus(list(problem._problem.channels.kraus[0])))
    np.testing.assert_allclose(found.data, nearest.value, atol=1e-6)
    with pytest.raises(InvalidInputError, match="too far from any channel"):
        ChannelDiscrimination([Choi(CXGate()) / 4, "II"], project=True)


@pytest.mark.parametrize(
    ("channels", "options", "message"),
    [
        (["I", "S"], {"uses": 32}, "adaptive=True"),
        (["I", "S"], {"uses": 10_001, "adaptive": True}, "at most uses=10_000"),
        ([DAMPING, FLIP], {"uses": 4, "adaptive": True}, r"power\(k\)"),
        (["I", "S"], {"strategy": MinimumError(ppt=[0])}, "ppt"),
        (["I", "S"], {"strategy": "maximum-confidence"}, "probe="),
        (["I", "S"], {"probe": "0", "uses": 2}, "each of the 2"),
        (["I", "S"], {"probe": "0", "uses": 2, "adaptive": True}, "adaptive"),
        (["I", "S"], {"adaptive": "yes"}, "True or False"),
        (Z, {}, "single"),
    ],
)
def test_refusals(channels, options, message):
    with pytest.raises(InvalidInputError, match=message):
        ChannelDiscrimination(channels, **options)


def test_full_noise_leaves_no_sure_answer():
    with pytest.warns(OptDetectWarning, match="always inconclusive"):
        assert best(random_channels(2, rank=4), strategy="unambiguous").objective_value == 0


@pytest.mark.parametrize("damage", ["tester_operator", "step_0", "probe"])
def test_a_damaged_adaptive_result_is_refused(damage, tmp_path):
    best([DAMPING, FLIP], uses=2, adaptive=True).save(tmp_path / "saved")
    with np.load(tmp_path / "saved") as archive:
        arrays = dict(archive)
    arrays[damage] = arrays[damage][::-1]
    np.savez(tmp_path / "damaged.npz", **arrays)
    with pytest.raises(InvalidInputError, match="damaged"):
        ChannelResult.load(tmp_path / "damaged.npz")


@pytest.mark.slow
def test_the_plots_take_the_result():
    result = best(["I", RYGate(1.0)], probe="0")
    for name in ("bloch", "vectors", "confusion_matrix", "gate_budget"):
        assert getattr(visualization, f"plot_{name}")(result).axes


def test_the_members_for_another_criterion():
    problem = ChannelDiscrimination(["I", "S"], strategy="unambiguous")
    result = problem.solve()
    assert "2 channels" in repr(problem)
    assert result.strategy == Unambiguous()
    assert result.inconclusive_probability == pytest.approx(np.cos(np.pi / 4))
    assert np.trace(result.certificate.dual).real == pytest.approx(result.success_probability)


def test_the_dual_operator_of_adaptive_uses_dominates_each_channel():
    chois = [Choi(random_quantum_channel(2, seed=seed)) for seed in (1, 2)]
    dual = ChannelDiscrimination(chois, [0.3, 0.7], uses=2, adaptive=True).solve().certificate.dual
    for prior, choi in zip([0.3, 0.7], chois):
        assert np.linalg.eigvalsh(dual - prior * np.kron(choi.data, choi.data))[0] > -1e-10


def test_projecting_kraus_operators_is_projecting_their_choi_matrix():
    estimate = Kraus(
        [k @ np.diag([1.05, 0.93]) for k in Kraus(random_quantum_channel(2, seed=1)).data]
    )
    values = []
    for form in (estimate.data, Choi(estimate)):
        with pytest.warns(OptDetectWarning):
            values.append(
                ChannelDiscrimination([form, "S"], project=True).solve().success_probability
            )
    assert values[0] == pytest.approx(values[1], abs=1e-8)


@pytest.mark.parametrize("adaptive", [False, True])
@pytest.mark.parametrize("strategy", [None, "minimax"])
def test_a_refusal_gives_the_most_uses_that_are_allowed(strategy, adaptive):
    channels = ["X", depolarizing_error(0.1, 1).compose(pauli_error([("X", 1)]))]
    options = {"strategy": strategy, "adaptive": adaptive}
    with pytest.raises(InvalidInputError, match="at most uses=") as refusal:
        ChannelDiscrimination(channels, uses=5, **options)
    most = int(re.search(r"at most uses=(\d+)", str(refusal.value))[1])
    ChannelDiscrimination(channels, uses=most, **options)
    with pytest.raises(InvalidInputError, match="too large"):
        ChannelDiscrimination(channels, uses=most + 1, **options)
