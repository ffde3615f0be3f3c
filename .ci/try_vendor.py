"""Run the main jobs on one vendor's backends, with the network switched off. See `vendors`."""

import socket
import sys
import warnings

from qiskit import QuantumCircuit
from qiskit.circuit.library import RXGate, RZGate
from qiskit.primitives import StatevectorSampler

from qiskit_optdetect import ChannelDiscrimination, OptDetectWarning, OptimalDiscrimination, library


def refuse(*_, **__):
    raise OSError("This check runs offline.")


def phases():
    """States that differ only in a last RZ, which a vendor's transpiler likes to drop."""
    circuits = [QuantumCircuit(1) for _ in range(3)]
    for index, circuit in enumerate(circuits):
        circuit.h(0)
        circuit.rz(2.1 * index, 0)
    return circuits


RESULTS = {
    "phases": OptimalDiscrimination(phases()).solve(),
    "mixed": OptimalDiscrimination(library.random_ensemble(2, 2, rank=2, seed=1)).solve(),
    "five states": OptimalDiscrimination(library.random_ensemble(5, 4, seed=1)).solve(),
    "channels": ChannelDiscrimination([RXGate(1), RZGate(1.5)], uses=2).solve(),
}


def run_all(backend, is_ideal):
    for name, result in RESULTS.items():
        run = result.verify(3000, backend=backend)
        print(f"{backend.name}, {name}: {run.success_rate:.3f} of {run.ideal:.3f}")
        guess = 1 / len(run.counts)
        assert run.consistent if is_ideal else run.success_rate > (run.ideal + guess) / 2
        assert "gives no data" in str(run)
    result = RESULTS["five states"]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", OptDetectWarning)
        result.to_circuit("noise_aware", backend=backend)
    assert any("tune" in str(each.message) for each in caught)
    tuned = result.tune(backend=backend)
    run = result.verify(3000, backend=backend, circuit=tuned)
    gates = tuned.metadata["two_qubit_gates"]
    print(f"{backend.name}, five states, tuned to {gates} gates: {run.success_rate:.3f}")
    assert run.consistent


def ionq():
    """IonQ has no offline simulator. So its pubs are serialised, and simulated by Qiskit."""
    from qiskit_ionq.helpers import qiskit_circ_to_ionq_circ
    from qiskit_ionq.ionq_backend import IonQBackend

    for gateset in ("qis", "native"):
        fields = {"name": "ionq_simulator", "description": "", "num_qubits": 11, "simulator": True}
        backend = IonQBackend(provider=None, gateset=gateset, **fields)
        RESULTS["five states"].to_circuit(backend=backend)
        for name, result in RESULTS.items():
            pubs = result.verification_pubs(backend=backend)
            for circuit, _, _ in pubs:
                qiskit_circ_to_ionq_circ(circuit, gateset)
            assert result.analyze(StatevectorSampler().run(pubs).result()).consistent
            print(f"ionq, {gateset} gates, {name}: the pubs are right")


def aqt():
    from qiskit_aqt_provider import AQTProvider

    run_all(AQTProvider().offline.ideal(), is_ideal=True)
    run_all(AQTProvider().offline.noisy(), is_ideal=False)


def iqm():
    from iqm.qiskit_iqm import IQMFakeAdonis, IQMFakeDeneb

    for backend in (IQMFakeAdonis(), IQMFakeDeneb()):
        run_all(backend, is_ideal=False)


def braket():
    from qiskit_braket_provider import BraketLocalBackend

    run_all(BraketLocalBackend(), is_ideal=True)


if __name__ == "__main__":
    socket.socket.connect = socket.getaddrinfo = refuse
    {"ionq": ionq, "aqt": aqt, "iqm": iqm, "braket": braket}[sys.argv[1]]()
