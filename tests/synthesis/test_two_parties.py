"""The circuit of a one-way protocol keeps the parties apart."""

import numpy as np
import pytest
from qiskit import qasm3
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Statevector, random_statevector
from qiskit_ibm_runtime.fake_provider import FakeFez
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from qiskit_optdetect import InvalidInputError, library
from qiskit_optdetect.cli import main
from qiskit_optdetect.strategies import OneWayLOCC
from qiskit_optdetect.synthesis.layout.coupling import used_edges
from tests.reference import solve

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def trines():
    return solve(library.trine().copies(2), strategy=OneWayLOCC([1]))


def assert_apart(circuit, first, second):
    pairs = np.array([*used_edges(circuit)], int).reshape(-1, 2)
    graph = coo_array((np.ones(len(pairs)), pairs.T), shape=(circuit.num_qubits,) * 2)
    groups = connected_components(graph, directed=False)[1]
    assert not set(groups[first]) & set(groups[second])


@pytest.mark.parametrize(("first", "second"), [([1], [0, 2]), ([0, 2], [1])])
@pytest.mark.parametrize("backend", [None, FakeFez()], ids=["aer", "fez"])
def test_no_gate_joins_the_parties(first, second, backend):
    states = [random_statevector(8, seed=seed) for seed in range(5)]
    result = solve(states, strategy=OneWayLOCC(first))
    circuit = result.to_circuit(backend=backend, named_gates=True)
    assert_apart(circuit, first, second)
    assert circuit.count_ops()["if_else"] > 1
    np.testing.assert_allclose(
        result.evaluate(circuit).confusion_matrix, result.confusion_matrix, atol=1e-8
    )
    assert result.verify(500, backend=backend, circuit=circuit, seed=1).consistent


@pytest.mark.parametrize("couplers", [[[0, 1], [1, 2], [2, 3]], [[0, 1], [0, 2], [0, 3]]])
def test_a_circuit_made_without_the_backend_is_placed_apart(trines, couplers):
    backend = GenericBackendV2(4, coupling_map=couplers, control_flow=True, seed=1)
    pub = trines.verification_pubs(backend=backend, circuit=trines.to_circuit())[0][0]
    assert len(used_edges(pub)) == 1  # The first party's own CX, and no swap.
    assert trines.verify(2000, backend=backend, seed=1).consistent


def test_what_would_break_the_protocol_is_refused(trines):
    assert trines.to_circuit(coupling_map=[[1, 2]]).metadata["exact"]
    with pytest.raises(InvalidInputError, match="each needs edges"):
        trines.to_circuit(coupling_map=[[0, 1], [0, 2]])
    with pytest.raises(InvalidInputError, match="no feed-forward"):
        trines.to_circuit(backend=GenericBackendV2(3))
    for attempt in (trines.tune, lambda: trines.to_circuit(max_two_qubit_gates=0)):
        with pytest.raises(InvalidInputError, match="would change the measurement"):
            attempt()


def test_qutrits_get_a_circuit_by_the_remedy():
    with pytest.raises(InvalidInputError, match="Pad each subsystem"):
        solve(library.domino(), strategy=OneWayLOCC([0])).to_circuit()
    padded = [
        Statevector(np.pad(s.data.reshape(3, 3), (0, 1)).ravel(), (4, 4)) for s in library.domino()
    ]
    result = solve(padded, strategy=OneWayLOCC([0]))
    assert result.success_probability == pytest.approx(0.8357410, abs=1e-7)
    assert result.verify(300, circuit=result.to_circuit("analytic"), seed=1).consistent


def test_the_command_writes_openqasm_without_an_ancilla_of_its_own(tmp_path, capsys):
    path = tmp_path / "local.qasm"
    words = ["000", "100", "+01", "-01", "--strategy", "one-way-locc:0,1", "--circuit", str(path)]
    assert main(words) == 0
    assert "best found" in capsys.readouterr().out
    assert "if_else" in qasm3.loads(path.read_text()).count_ops()
