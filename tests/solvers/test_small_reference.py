"""Probes with few reference qubits, or none."""

import json
from functools import reduce

import numpy as np
import pytest
from qiskit.circuit import Gate
from qiskit.quantum_info import DensityMatrix, random_quantum_channel, random_unitary
from qiskit_aer.noise import amplitude_damping_error, depolarizing_error
from scipy.optimize import minimize

from qiskit_optdetect import ChannelDiscrimination, ChannelResult, InvalidInputError
from qiskit_optdetect.cli import main
from qiskit_optdetect.strategies import BayesCost, ErrorMargin, Minimax, Unambiguous


@pytest.mark.parametrize(
    ("channels", "unrestricted", "alone"),
    [
        (list("IXYZ"), 1, 0.5),
        (list("IXH"), 0.902369, 2 / 3),
        ([depolarizing_error(p, 1) for p in (0.1, 0.7)], 0.725, 0.65),
        ([amplitude_damping_error(p) for p in (0.2, 0.7)], 0.75, 0.75),
    ],
)
def test_what_the_reference_buys(channels, unrestricted, alone, tmp_path):
    result = ChannelDiscrimination(channels, reference_qubits=0).solve()
    assert result.success_probability == pytest.approx(alone, abs=1e-8)
    assert result.certificate.upper_bound == pytest.approx(unrestricted, abs=1e-6)
    assert (result.probe.num_qubits, result.certificate.check()) == (1, True)
    assert ("best found" in str(result)) == (alone < unrestricted)
    assert result.verify(2000, seed=1).p_value > 1e-6
    result.save(tmp_path / "saved")
    assert str(ChannelResult.load(tmp_path / "saved")) == str(result)


@pytest.mark.parametrize("seed", range(3))
def test_two_channels_against_a_search_over_the_sphere(seed):
    channels = [random_quantum_channel(2, 3, rank=2, seed=10 * seed + i) for i in range(2)]

    def helstrom(angles):
        ket = DensityMatrix([np.cos(angles[0]), np.sin(angles[0]) * np.exp(1j * angles[1])])
        first, second = (ket.evolve(channel).data for channel in channels)
        return -(1 + np.abs(np.linalg.eigvalsh(0.4 * first - 0.6 * second)).sum()) / 2

    starts = np.random.default_rng(0).uniform(0, 3, (6, 2))
    best = -min(minimize(helstrom, start).fun for start in starts)
    result = ChannelDiscrimination(channels, [0.4, 0.6], reference_qubits=0).solve()
    assert result.success_probability == pytest.approx(best, abs=1e-7)


def test_each_reference_qubit_doubles_the_success_for_all_paulis():
    paulis = [a + b for a in "IXYZ" for b in "IXYZ"]
    for qubits, success in enumerate([0.25, 0.5, 1, 1]):
        result = ChannelDiscrimination(paulis, reference_qubits=qubits).solve()
        assert result.success_probability == pytest.approx(success, abs=1e-8)
        assert result.to_dict()["reference_qubits"] == min(qubits, 2)


def test_costs_and_several_uses():
    costs = BayesCost(5 * (1 - np.eye(4)))
    result = ChannelDiscrimination(list("IXYZ"), strategy=costs, reference_qubits=0).solve()
    assert (result.certificate.lower_bound, result.objective_value) == pytest.approx(
        (0, 2.5), abs=1e-6
    )
    twice = ChannelDiscrimination(list("IXH"), uses=2, reference_qubits=0).solve()
    assert 2 / 3 < twice.success_probability <= twice.certificate.upper_bound
    assert twice.probe.num_qubits == 2


def test_five_sensors_need_no_reference():
    turn = np.diag(np.exp(np.radians(46) * np.array([1j, -1j])))
    sensors = [reduce(np.kron, [turn if k == i else np.eye(2) for k in range(5)]) for i in range(5)]
    result = ChannelDiscrimination(sensors).solve()
    circuit = result.to_circuit(Gate("box", 5, []))
    assert result.success_probability == pytest.approx(0.8980426, abs=1e-7)
    assert (circuit.num_qubits, result.certificate.check()) == (5, True)
    assert circuit.count_ops()["cx"] <= 81


@pytest.mark.parametrize(("strategy", "uses"), [(None, 1), (None, 2), (ErrorMargin(0.05), 1)])
def test_commuting_unitaries_in_any_basis_need_none(strategy, uses):
    basis = random_unitary(4, seed=1).data
    phases = np.random.default_rng(1).uniform(0, 2, (5, 4))
    phases[:, 1] = phases[:, 0]
    gates = [basis * np.exp(1j * each) @ basis.conj().T for each in phases]
    result = ChannelDiscrimination(gates, strategy=strategy, uses=uses).solve()
    assert (result.to_dict()["reference_qubits"], result.certificate.check()) == (0, True)
    assert result.certificate.gap <= 1e-8


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"strategy": Minimax()}, "without constraints"),
        ({"strategy": Unambiguous()}, "without constraints"),
        ({"uses": 2, "adaptive": True}, "side by side"),
        ({"probe": "0"}, "only one"),
        ({"reference_qubits": -1}, "reference_qubits"),
        ({"reference_qubits": True}, "reference_qubits"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InvalidInputError, match=message):
        ChannelDiscrimination(list("IXH"), **{"reference_qubits": 0, **options})


def test_the_flag(capsys):
    assert main(["I", "X", "H", "--channels", "--reference-qubits", "0", "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert (printed["success_probability"], printed["reference_qubits"]) == pytest.approx(
        (2 / 3, 0)
    )
    assert main(["0", "+", "--reference-qubits", "0"]) == 2


def test_too_many_uses_are_not_told_to_be_adaptive():
    with pytest.raises(InvalidInputError, match=r"at most uses=\d+\.$"):
        ChannelDiscrimination(["I", "T"], uses=40, reference_qubits=0)


@pytest.mark.slow
def test_the_best_of_several_local_maxima_is_kept():
    """The other starts that are followed to their end reach only 0.630."""
    channels = [random_quantum_channel(3, 3, rank=2, seed=seed) for seed in range(4)]
    probe = np.array([0.341, 0.278 + 0.785j, 0.355 - 0.253j])
    known = ChannelDiscrimination(channels, probe=probe / np.linalg.norm(probe)).solve()
    found = ChannelDiscrimination(channels, reference_qubits=0).solve()
    assert found.success_probability >= known.success_probability > 0.638
