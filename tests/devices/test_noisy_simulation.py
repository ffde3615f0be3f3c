"""Noise on wide circuits: the prediction, the quick run on Aer, and the choice of circuit."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import XGate
from qiskit.primitives import BackendSamplerV2, StatevectorSampler
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import CouplingMap
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, amplitude_damping_error, depolarizing_error, pauli_error
from qiskit_ibm_runtime import SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeFez, FakeGuadalupeV2, FakeManilaV2
from scipy.stats import chi2_contingency

from qiskit_optdetect import InvalidInputError, OptDetectWarning, library
from qiskit_optdetect.devices import noisy_simulation
from qiskit_optdetect.execution import jobs
from tests.reference import solve
from tests.wide_states import four_products, ghz, products


def noisy_aer(gate_error=0.02):
    """Its errors differ between qubits, and between 0 and 1."""
    model = NoiseModel(basis_gates=["u", "cx", "if_else"])
    skew = amplitude_damping_error(gate_error).expand(depolarizing_error(gate_error / 2, 1))
    model.add_all_qubit_quantum_error(skew, "cx")
    model.add_all_qubit_quantum_error(amplitude_damping_error(gate_error / 4), "u")
    model.add_all_qubit_quantum_error(amplitude_damping_error(0.03), "measure")
    for qubit in range(40):
        up, down = 0.01 * (qubit % 3), 0.02 + 0.01 * (qubit % 5)
        model.add_readout_error([[1 - up, up], [down, 1 - down]], [qubit])
    return AerSimulator(noise_model=model)


CASES = {
    "chain": (lambda n: products(n, 3), {"method": "analytic"}),
    "two products": (lambda n: products(n, 2), {}),
    "dynamic": (lambda n: products(n, 2), {"method": "dynamic"}),
    "parity": (lambda n: [ghz(n, 0), ghz(n, np.pi)], {}),
    "phases": (lambda n: [ghz(n, phase) for phase in (0, 2, 4.1)], {"method": "analytic"}),
    "gate-free": (lambda n: products(n, 3), {"max_two_qubit_gates": 0}),
}


def assert_same_distribution(first, second):
    for rows in zip(first.counts, second.counts):
        table = np.array(rows)[:, np.any(rows, axis=0)]
        assert chi2_contingency(table).pvalue > 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_prediction_and_the_quick_run_agree_with_aers_own(name):
    make, options = CASES[name]
    result, backend = solve(make(8)), noisy_aer()
    circuit = result.to_circuit(**options)
    quick = result.verify(4000, backend=backend, circuit=circuit, seed=1)
    sampler = BackendSamplerV2(backend=backend, options={"seed_simulator": 2})
    own = result.verify(4000, sampler=sampler, circuit=circuit)
    assert quick.noisy == pytest.approx(own.noisy, abs=1e-12)
    assert own.noisy < own.ideal - 0.01
    assert (quick.consistent, own.consistent) == (True, True)
    assert_same_distribution(quick, own)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_prediction_holds_on_thirty_qubits(name):
    make, options = CASES[name]
    result = solve(make(30))
    run = result.verify(
        1000, backend=noisy_aer(0.005), circuit=result.to_circuit(**options), seed=1
    )
    assert run.noisy < run.ideal - 0.005
    assert run.consistent


@pytest.mark.parametrize("name", ["chain", "dynamic", "phases"])
@pytest.mark.slow
def test_a_window_gives_what_all_qubits_give(name, monkeypatch):
    make, options = CASES[name]
    result = solve(make(7))

    def noisy():
        pubs = result.verification_pubs(backend=noisy_aer(), circuit=result.to_circuit(**options))
        return pubs[0][0].metadata["optdetect_verification"]["run"]["noisy"]

    whole = noisy()
    monkeypatch.setattr(noisy_simulation, "MAX_QUBITS", 5)
    np.testing.assert_allclose(noisy(), whole, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "dynamic"])
def test_the_quick_run_and_a_fakes_own_each_follow_their_prediction(method):
    backend = FakeManilaV2()
    if method == "dynamic":
        backend = GenericBackendV2(
            3, coupling_map=CouplingMap.from_line(3), control_flow=True, seed=1
        )
    result = solve(library.symmetric(7, [1, 2j]))
    circuit = result.to_circuit(method, backend=backend)
    quick = result.verify(6000, backend=backend, circuit=circuit, seed=1)
    sampler = BackendSamplerV2(backend=backend, options={"seed_simulator": 2})
    own = result.verify(6000, sampler=sampler, circuit=circuit)
    assert (quick.consistent, own.consistent) == (True, True)
    assert own.noisy - 0.03 < quick.noisy < own.noisy  # Only the quick run has the waits.


@pytest.mark.slow
@pytest.mark.parametrize("noisy_names", [["x"], ["box"], ["x", "box"]])
def test_noise_goes_by_a_gates_label(noisy_names):
    model = NoiseModel(basis_gates=["x", "u", "cx"])
    for name, rate in zip(noisy_names, (0.1, 0.3)):
        model.add_all_qubit_quantum_error(pauli_error([("X", rate), ("I", 1 - rate)]), name)
    one = QuantumCircuit(1)
    one.append(XGate(label="box"), [0])
    backend = AerSimulator(noise_model=model)
    rate = dict(zip(noisy_names, (0.1, 0.3))).get("box", 0)
    for where in ({"backend": backend}, {"sampler": BackendSamplerV2(backend=backend)}):
        run = solve(["0", one]).verify(3000, seed=1, **where)
        assert (run.noisy, run.consistent) == (pytest.approx(1 - rate / 2), True)


@pytest.mark.slow
def test_a_delay_decays_as_in_the_backends_own_run():
    result = solve(["0", "1"])
    late = result.to_circuit().copy_empty_like()
    late.delay(300_000, 0)
    circuit = late.compose(result.to_circuit())
    for where in (
        {"backend": FakeManilaV2()},
        {"sampler": BackendSamplerV2(backend=FakeManilaV2())},
    ):
        run = result.verify(3000, circuit=circuit, seed=1, **where)
        assert (run.consistent, run.success_rate < 0.92) == (True, True)


@pytest.mark.slow
def test_noise_aware_reads_each_qubit_alone_on_a_large_device():
    backend, result = FakeFez(), solve(four_products(100))
    with pytest.warns(OptDetectWarning, match=r"0.905 to 0.2.*T2.*noise_aware"):
        exact = result.to_circuit(backend=backend)
    circuit = result.to_circuit("noise_aware", backend=backend)
    assert circuit.metadata["noisy_success_probability"] >= 0.74
    assert circuit.metadata["duration"] < circuit.metadata["t2"] / 20 < exact.metadata["duration"]
    run = result.verify(3000, backend=backend, circuit=circuit, seed=1)
    assert run.noisy == pytest.approx(circuit.metadata["noisy_success_probability"], abs=1e-3)
    assert run.consistent


@pytest.mark.slow
@pytest.mark.parametrize(
    ("count", "gate_error", "kind"), [(3, 1e-4, "cx"), (3, 0.05, None), (2, 0.05, "if_else")]
)
def test_noise_aware_takes_the_best_kind(count, gate_error, kind):
    model = NoiseModel(basis_gates=["u", "cx", "if_else"])
    model.add_all_qubit_quantum_error(depolarizing_error(gate_error, 2), "cx")
    backend, result = AerSimulator(noise_model=model), solve(products(16, count))
    circuit = result.to_circuit("noise_aware", backend=backend)
    assert {"cx", "if_else"} & set(circuit.count_ops()) == {kind} - {None}
    run = result.verify(2000, backend=backend, circuit=circuit, seed=1)
    assert run.noisy == pytest.approx(circuit.metadata["noisy_success_probability"])
    assert run.consistent


@pytest.mark.slow
def test_noise_aware_keeps_the_exact_circuit_for_entangled_states():
    backend, result = FakeGuadalupeV2(), solve([ghz(9, phase) for phase in (0, 2, 4.1)])
    circuit = result.to_circuit("noise_aware", backend=backend)
    run = result.verify(1000, backend=backend, circuit=circuit, seed=1)
    assert run.noisy == pytest.approx(circuit.metadata["noisy_success_probability"])
    assert run.consistent


@pytest.mark.slow
def test_a_job_keeps_to_ibms_broadcasts(monkeypatch):
    result, backend = solve(products(100, 2)), FakeFez()
    circuit = result.to_circuit("dynamic")
    assert len(result.verification_pubs(1_500_000, backend=backend, circuit=circuit)) == 2

    monkeypatch.setattr(jobs, "MAX_BROADCASTS", 3)
    backend, client, _ = pytest.importorskip("tests.devices.ibm_stand_in").connect()
    client.faults[0] = KeyboardInterrupt()
    result = solve(library.symmetric(7, [1, 2j]))
    with pytest.raises(KeyboardInterrupt) as caught:
        result.verify(100, backend=backend, circuit=result.to_circuit("dynamic"))
    conditions = [[pub.count_ops()["if_else"] for pub, _, _ in job] for job in caught.value.pubs]
    assert len(conditions) > 1
    assert max(map(sum, conditions)) <= 3


def test_a_users_gates_are_compiled_for_an_mps():
    circuit = QuantumCircuit(16, 1)
    for qubit in range(15):
        circuit.cry(0.7, qubit, qubit + 1)
    circuit.measure(15, 0)
    assert solve(products(16, 2)).verify(300, circuit=circuit, seed=1).consistent


@pytest.mark.slow
def test_samplers_that_would_run_out_of_memory_are_refused():
    result = solve(products(40, 2))
    for sampler in (StatevectorSampler(), SamplerV2(AerSimulator())):
        with pytest.raises(InvalidInputError, match="40 qubits would need.*matrix_product_state"):
            result.verify(100, sampler=sampler)
    remedy = SamplerV2(AerSimulator(method="matrix_product_state"))
    assert result.verify(100, sampler=remedy).p_value > 1e-6


@pytest.mark.slow
def test_both_branches_of_a_condition_run_under_noise():
    circuit = QuantumCircuit(2, 2)
    circuit.measure(0, 0)
    with circuit.if_test((circuit.clbits[0], 1)) as otherwise:
        circuit.ry(0.7, 1)
    with otherwise:
        circuit.rx(1.9, 1)
    circuit.measure(1, 1)
    circuit.metadata["outcomes"] = [0, 1, 1, 0]
    run = solve(["r+", "0-"]).verify(circuit=circuit, backend=FakeFez(), seed=1)
    assert run.consistent
    assert run.noisy == pytest.approx(run.ideal, abs=0.05)


@pytest.mark.slow
def test_noise_aware_needs_no_connected_qubits_for_product_states():
    pairs = [[qubit, qubit + 1] for qubit in range(0, 16, 2)]
    backend = GenericBackendV2(16, coupling_map=pairs, seed=1)
    circuit = solve(products(15, 3)).to_circuit("noise_aware", backend=backend)
    assert circuit.metadata["two_qubit_gates"] == 0
