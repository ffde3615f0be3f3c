"""Decay while qubits wait, against Qiskit's scheduler with Aer's relaxation."""

import numpy as np
import pytest

pytest.importorskip("qiskit_ibm_runtime.executor_sampler")

from qiskit import QuantumCircuit
from qiskit.circuit.library import RXGate, RZGate
from qiskit.primitives import BackendSamplerV2
from qiskit.providers import QubitProperties
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import CouplingMap, PassManager
from qiskit.transpiler.passes import ALAPScheduleAnalysis, PadDelay
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel
from qiskit_ibm_runtime.fake_provider import FakeBoston, FakeFez, FakeManilaV2, FakeMiami

from qiskit_optdetect import ChannelDiscrimination, OptDetectWarning, library
from qiskit_optdetect.devices import noise, timing
from qiskit_optdetect.devices.device import Device
from qiskit_optdetect.execution import compact
from tests.devices.ibm_stand_in import connect
from tests.reference import solve
from tests.wide_states import four_products, products

pytestmark = pytest.mark.slow


def fragile_line(width):
    """A device on which waiting matters more than gates do, and differently on each qubit."""
    backend = GenericBackendV2(
        width, coupling_map=CouplingMap.from_line(width), control_flow=True, seed=3
    )
    backend.target.qubit_properties = [
        QubitProperties(t1=(30 + 9 * qubit) * 1e-6, t2=(45 - 4 * qubit) * 1e-6, frequency=5e9)
        for qubit in range(width)
    ]
    return backend


def scheduled_run(result, backend, shots, **options):
    """The counts of the pubs after Qiskit has filled their gaps with delays."""
    pubs = result.verification_pubs(shots, backend=backend, **options)
    target = backend.target
    padding = PassManager([ALAPScheduleAnalysis(target=target), PadDelay(target=target)])
    aer = AerSimulator(noise_model=NoiseModel.from_backend(backend), method="density_matrix")
    sampler = BackendSamplerV2(backend=aer, options={"seed_simulator": 5})
    return result.analyze(sampler.run([padding.run(c) for c, _, _ in pubs], shots=shots).result())


PROBLEMS = {
    "dense": lambda: solve(library.random_ensemble(6, 4, seed=3)),
    "chain": lambda: solve(products(8, 2)),
    "channels": lambda: ChannelDiscrimination([RXGate(0), RZGate(1.2), RXGate(2)], uses=2).solve(),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_waits_match_qiskits_scheduler(name):
    result, backend, shots = PROBLEMS[name](), fragile_line(8), 40_000
    reference = scheduled_run(result, backend, shots)
    run = result.verify(shots, backend=backend, seed=1)
    error = 4 * 0.5 / np.sqrt(shots * len(run.counts))
    assert run.noisy == pytest.approx(reference.success_rate, abs=error)
    assert run.noisy < reference.noisy - error  # The pubs alone, unscheduled, would do better.
    assert run.consistent


def test_a_run_too_wide_to_compact_gets_delays(monkeypatch):
    monkeypatch.setattr(compact, "MAX_QUBITS", 1)
    assert PROBLEMS["dense"]().verify(40_000, backend=fragile_line(4), seed=1).consistent


def test_feed_forward_takes_its_stated_time():
    device = Device.read(fragile_line(2))
    circuit = QuantumCircuit(2, 2)
    circuit.measure(0, 0)
    with circuit.if_test((circuit.clbits[0], 1)):
        circuit.x(1)
    circuit.measure(1, 1)
    target = device.target
    wait = target["measure"][0,].duration + 600e-9
    rest = target["x"][1,].duration + target["measure"][1,].duration
    assert timing.duration(circuit, device) == pytest.approx(wait + rest)
    steps = noise.of_device(device, [0, 1]).steps(circuit)
    waits = [(s.qubits, *s.operation.params) for s in steps if s.operation.name == "wait"]
    assert waits == [([1], pytest.approx(wait))]


def test_a_device_gets_no_delay_and_is_predicted_as_its_fake_is():
    result, (backend, _, _) = PROBLEMS["dense"](), connect()
    pubs = result.verification_pubs(backend=backend)
    assert not any("delay" in circuit.count_ops() for circuit, _, _ in pubs)
    real = result.verify(10, backend=backend).noisy
    assert real == pytest.approx(result.verify(10, backend=FakeManilaV2()).noisy, abs=1e-9)


@pytest.mark.parametrize(("count", "width"), [(4, 8), (2, 30)])
def test_noise_aware_is_no_worse_than_any_kind_with_waits(count, width):
    states = four_products(width)[:count]
    result, backend = solve(states), FakeFez()
    best = result.to_circuit("noise_aware", backend=backend).metadata["noisy_success_probability"]
    alone = result.to_circuit(backend=backend, max_two_qubit_gates=0)
    for circuit in (None, alone):
        assert result.verify(10, backend=backend, circuit=circuit).noisy <= best + 1e-3


def test_a_budget_of_no_gates_allows_for_the_readout():
    result, backend = solve(four_products(100)), FakeFez()
    circuit = result.to_circuit(backend=backend, max_two_qubit_gates=0)
    assert result.verify(100, backend=backend, circuit=circuit).noisy > 0.75


def test_a_long_box_gets_a_steady_qubit():
    backend = FakeBoston()
    result = ChannelDiscrimination(
        [RXGate(0.5), RXGate(0.5 + np.pi / 1000)], uses=1000, adaptive=True
    )
    assert result.solve().verify(10, backend=backend).noisy > 0.7


def test_a_calibration_of_zero_survives_one_stray_count():
    backend = GenericBackendV2(1, ["rz", "sx", "x"], seed=1)
    backend.target["measure"][0,].error = 0.0
    backend.target["x"][0,].error = 0.0
    run = solve(["0", "1"]).verify(100, backend=backend, seed=1)
    run._tally.counts[:] = [[99, 1], [0, 100]]
    assert run.consistent


def test_a_fakes_own_run_changes_no_prediction():
    result, backend = solve(["0", "1"]), FakeBoston()
    before = result.verify(10, backend=backend).noisy
    sampler = BackendSamplerV2(backend=backend, options={"seed_simulator": 1})
    first, second = (result.verify(20_000, sampler=sampler) for _ in range(2))
    assert (first.consistent, first.noisy) == (True, second.noisy)
    assert first.noisy < before - 0.001  # That run counts the readout error twice.
    assert result.verify(10, backend=backend).noisy == before


def test_a_model_that_the_user_sets_on_a_fake_still_counts():
    result, backend = solve(["0", "+"]), GenericBackendV2(2, seed=1)
    result.verify(10, sampler=BackendSamplerV2(backend=backend))
    calibrated = result.verify(10, backend=backend).noisy
    backend.set_options(
        noise_model=NoiseModel.from_backend(backend, gate_error=False, thermal_relaxation=False)
    )
    assert result.verify(10, backend=backend).noisy > calibrated


def test_jobs_are_split_by_time_and_announced():
    backend, client, _ = connect(fake=FakeMiami())
    client.faults[0] = KeyboardInterrupt()
    result = solve(library.bb84())
    with pytest.raises(KeyboardInterrupt), pytest.warns(OptDetectWarning, match="about 4.4 hours"):
        result.verify(10**6, backend=backend)
    programs = [client.program(number) for number in range(len(client.programs))]
    assert [len(p.items) * p.shots for p in programs] == [2_000_000] * 2
    with pytest.warns(OptDetectWarning, match="several jobs"):
        pubs = result.verification_pubs(4 * 10**6, backend=backend)
    assert 4e-3 * pubs[0][2] < 3 * 3600
