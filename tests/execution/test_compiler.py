"""What runs is what the user gave: barriers, delays, idle gates and a device's own instructions."""

import numpy as np
import pytest

pytest.importorskip("qiskit_ibm_runtime.executor_sampler")

from qiskit import QuantumCircuit, transpile
from qiskit.circuit.classical import expr
from qiskit.circuit.library import CZGate, IGate, RXGate, XGate
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import CouplingMap
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, pauli_error
from qiskit_ibm_runtime import SamplerV2
from qiskit_ibm_runtime.circuit import MidCircuitMeasure
from qiskit_ibm_runtime.fake_provider import FakeBoston, FakeManilaV2

from qiskit_optdetect import (
    POVM,
    ChannelDiscrimination,
    DiscriminationResult,
    InvalidInputError,
    OptDetectWarning,
    library,
)
from tests.devices.ibm_stand_in import connect
from tests.reference import solve

pytestmark = pytest.mark.slow


def repeated(gate, count, barriers=True):
    circuit = QuantumCircuit(gate.num_qubits)
    for _ in range(count):
        circuit.append(gate, circuit.qubits)
        if barriers:
            circuit.barrier()
    return circuit


def received(result, fake=None, options=None, **arguments):
    """The circuits that IBM's client gets."""
    backend, client, _ = connect(fake=fake)
    client.faults[0] = KeyboardInterrupt()
    with pytest.raises(KeyboardInterrupt):
        result.verify(64, sampler=SamplerV2(backend, options), **arguments)
    return [item.circuit for item in client.program(0).items]


@pytest.mark.parametrize("barriers", [True, False])
def test_every_gate_of_a_box_reaches_the_device(barriers):
    flips = ChannelDiscrimination([repeated(XGate(), 101, barriers), IGate()]).solve()
    first, second = received(flips)
    assert (first.count_ops()["x"] >= 101, second.count_ops()["id"]) == (True, 1)
    pairs = ChannelDiscrimination([repeated(CZGate(), 20, barriers), CZGate()]).solve()
    first, second = (circuit.count_ops()["cx"] for circuit in received(pairs))
    assert first - second == 19


def test_a_preparation_keeps_its_barriers_delays_and_ids_also_when_saved(tmp_path):
    one = repeated(XGate(), 11)
    one.delay(40, 0, unit="us")
    one.id(0)
    solve(["0", one]).save(tmp_path / "result.npz")
    result = DiscriminationResult.load(tmp_path / "result.npz")
    names = received(result)[1].count_ops()
    assert (names["x"], names["delay"], names["id"]) == (11, 1, 1)
    run = result.verify(4000, backend=FakeManilaV2(), seed=1)
    assert run.noisy < solve(["0", "1"]).verify(10, backend=FakeManilaV2()).noisy - 0.05
    assert run.consistent


def test_idle_gates_survive_routing():
    own = QuantumCircuit(3)
    own.h(0)
    own.id([0, 1, 2])
    for pair in ((0, 1), (1, 2), (0, 2)):
        own.cx(*pair)
        own.id(pair[0])
    own.delay(160, 1)
    backend = GenericBackendV2(3, coupling_map=CouplingMap.from_line(3), seed=1)
    names = solve([own, "1r+"]).verification_pubs(backend=backend)[0][0].count_ops()
    assert (names["id"], names["delay"]) == (6, 1)


def test_a_delay_in_a_box_decays_by_t1():
    waiting = QuantumCircuit(1)
    waiting.x(0)
    waiting.delay(50, 0, unit="us")
    result, backend = ChannelDiscrimination([IGate(), waiting], probe="0").solve(), FakeManilaV2()
    pub = result.verification_pubs(backend=backend)[1][0]
    qubit = pub.find_bit(pub.get_instructions("delay")[0].qubits[0]).index
    survives = np.exp(-50e-6 / backend.target.qubit_properties[qubit].t1)
    run = result.verify(4000, backend=backend, seed=1)
    assert run.noisy == pytest.approx((1 + survives) / 2, abs=0.03)
    assert run.consistent


def test_the_error_on_id_is_met():
    model = NoiseModel()
    model.add_all_qubit_quantum_error(pauli_error([("X", 0.2), ("I", 0.8)]), "id")
    result = ChannelDiscrimination([IGate(), XGate()], probe="0").solve()
    run = result.verify(2000, backend=AerSimulator(noise_model=model), seed=1)
    assert (run.noisy, run.consistent) == (pytest.approx(0.9), True)


def test_a_device_sees_no_label():
    def predicted(label):
        boxes = [repeated(XGate(label=label), 201), IGate()]
        return ChannelDiscrimination(boxes).solve().verify(10, backend=connect()[0]).noisy

    assert predicted("suspect") == pytest.approx(predicted(None))


@pytest.mark.parametrize("option", ["enable_measure", "enable_gates"])
def test_twirling_is_refused_for_a_box_and_the_remedy_runs_it_whole(option):
    boxes = [RXGate(1), RXGate(1 + np.pi / 32)]
    result = ChannelDiscrimination(boxes, uses=32, adaptive=True).solve()
    backend, client, _ = connect()
    with pytest.raises(InvalidInputError, match="twirls.*to False"):
        result.verify(sampler=SamplerV2(backend, {"twirling": {option: True}}))
    assert not client.programs
    whole = received(result, options={"twirling": {option: False}})
    assert min(circuit.count_ops()["sx"] for circuit in whole) >= 2 * 63


def test_decoupling_is_refused_for_a_box_with_a_delay():
    waiting = repeated(XGate(), 1)
    waiting.delay(800, 0)
    sampler = SamplerV2(connect()[0], {"dynamical_decoupling": {"enable": True}})
    with pytest.raises(InvalidInputError, match="dynamical_decoupling.enable"):
        ChannelDiscrimination([IGate(), waiting]).solve().verify(sampler=sampler)


def test_twirled_readout_is_symmetric_and_altered_preparations_warn():
    sampler = SamplerV2(connect()[0], {"twirling": {"enable_measure": True}})
    pubs = solve(["0", "1"]).verification_pubs(sampler=sampler)
    noisy = pubs[0][0].metadata["optdetect_verification"]["run"]["noisy"]
    assert noisy[0][1] == pytest.approx(noisy[1][0], abs=1e-3)
    with pytest.warns(OptDetectWarning, match="drops the barriers"):
        solve(["0", repeated(XGate(), 3)]).verification_pubs(sampler=sampler)


def test_a_tree_reads_its_ancilla_once_a_level_and_with_the_devices_own_instruction():
    result, fake = solve(library.symmetric(9, [1, 2j])), FakeBoston()
    plain = result.to_circuit("dynamic", backend=fake)
    assert plain.count_ops()["measure"] == plain.num_clbits == 4
    names = received(result, fake, circuit=plain)[0].count_ops()
    assert (names["measure_2"], names["measure"]) == (2, 2)
    for named_gates in (False, True):
        real = result.to_circuit("dynamic", backend=connect(fake=fake)[0], named_gates=named_gates)
        assert real.count_ops()["measure_2"] == 2
        assert result.evaluate(real).is_optimal
    assert result.verify(300, circuit=real, seed=1).consistent  # Aer gets plain measurements.
    assert result.verify(300, circuit=real, backend=fake, seed=1).consistent


def decoupled():
    circuit = QuantumCircuit(2, 2)
    gap = circuit.add_stretch("gap")
    circuit.barrier()
    circuit.append(MidCircuitMeasure(), [0], [0])
    for length in (gap, expr.mul(gap, 2)):
        circuit.delay(length, 1)
        circuit.x(1)
    circuit.delay(gap, 1)
    circuit.barrier()
    with circuit.if_test((circuit.clbits[0], 1)):
        circuit.h(1)
    circuit.measure(1, 1)
    return circuit


def test_a_users_mid_circuit_measurement_and_stretch_are_accepted():
    result, circuit, fake = solve(["00", "+1", "10", "-1"]), decoupled(), FakeBoston()
    assert result.evaluate(circuit).is_optimal
    assert POVM.from_circuit(transpile(circuit, fake, optimization_level=1)).ranks == (1,) * 4
    assert result.verify(200, circuit=circuit).success_rate == 1
    run = result.verify(1000, circuit=circuit, backend=fake, seed=1)
    assert (run.consistent, 0.9 < run.noisy < 1) == (True, True)
    pub = result.verification_pubs(circuit=circuit, backend=connect(fake=fake)[0])[0][0]
    assert (pub.num_stretches, pub.count_ops()["delay"], pub.count_ops()["measure_2"]) == (1, 3, 1)


def test_a_stretch_may_recur_in_copies_and_uses():
    own = QuantumCircuit(1)
    own.ry(1.0, 0)
    own.delay(own.add_stretch("gap"), 0)
    copies = solve(solve(["0", own]).ensemble.copies(3))
    assert copies.verify(300, backend=FakeManilaV2(), seed=1).consistent
    assert ChannelDiscrimination([IGate(), own], uses=2).solve().verify(300, seed=1).consistent
