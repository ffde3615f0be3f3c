"""A circuit means what `Operator` says of its gates, at every width and in every place."""

import warnings

import numpy as np
import pytest
from qiskit import QuantumCircuit, qasm2, qasm3
from qiskit.circuit import (
    AnnotatedOperation,
    ControlModifier,
    Gate,
    InverseModifier,
    PowerModifier,
)
from qiskit.circuit import library as gates
from qiskit.circuit.random import random_circuit
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import (
    DensityMatrix,
    Kraus,
    Operator,
    SparsePauliOp,
    Statevector,
    random_clifford,
    random_statevector,
    random_unitary,
)
from qiskit_aer.noise import amplitude_damping_error, pauli_error

from qiskit_optdetect import (
    POVM,
    ChannelDiscrimination,
    Ensemble,
    InvalidInputError,
    OptDetectWarning,
    decode_counts,
)
from qiskit_optdetect.cli import main
from qiskit_optdetect.inputs.states import mps_states
from qiskit_optdetect.inputs.states.preparations import Preparation
from qiskit_optdetect.mps import evolution, states
from qiskit_optdetect.synthesis.exact import unitaries
from qiskit_optdetect.synthesis.exact.unitaries import unitary_circuit
from tests.reference import solve

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    import qutip


def on(width, *placed):
    circuit = QuantumCircuit(width)
    for gate, qubits in placed:
        circuit.append(gate, qubits)
    return circuit


def tilted(width, seed=0):
    circuit = QuantumCircuit(width)
    for qubit, angles in enumerate(np.random.default_rng(seed).uniform(0, 3, (width, 3))):
        circuit.u(*angles, qubit)
    return circuit


def named(name, as_gate=True):
    inner = QuantumCircuit(1, name=name)
    inner.rx(1.1, 0)
    inner.t(0)
    return inner.to_gate() if as_gate else inner.to_instruction()


def ising(width):
    terms = [("ZZ", [q, q + 1], 0.7) for q in range(width - 1)]
    terms += [("X", [q], 0.4 + q / 10) for q in range(width)]
    return SparsePauliOp.from_sparse_list(terms, width)


def bound(circuit, seed=0):
    return circuit.assign_parameters(
        np.random.default_rng(seed).uniform(0, 1, circuit.num_parameters)
    )


def cluster(rows, columns):
    circuit = QuantumCircuit(rows * columns)
    circuit.h(circuit.qubits)
    for qubit in range(rows * columns):
        if (qubit + 1) % columns:
            circuit.cz(qubit, qubit + 1)
        if qubit + columns < rows * columns:
            circuit.cz(qubit, qubit + columns)
    return circuit


def brickwork(width, layers):
    circuit = QuantumCircuit(width)
    for layer in range(layers):
        for qubit in range(layer % 2, width - 1, 2):
            circuit.unitary(random_unitary(4, seed=99 * layer + qubit), [qubit + 1, qubit])
    return circuit


def helstrom(first, second):
    return (1 + np.sqrt(1 - abs(Statevector(first).inner(Statevector(second))) ** 2)) / 2


class WrongDefinition(Gate):
    """`Operator` takes the matrix, and the transpiler the definition."""

    def __init__(self):
        super().__init__("mine", 1, [])
        self.definition = on(1, (gates.XGate(), [0]))

    def __array__(self, dtype=None, copy=None):
        return random_unitary(2, seed=5).data


def annotated(base, *modifiers):
    return AnnotatedOperation(base, list(modifiers))


PHASED = QuantumCircuit(2, global_phase=0.7).compose(random_circuit(2, 3, seed=2)).to_gate()
GATES = {
    "evolution": gates.PauliEvolutionGate(SparsePauliOp(["X", "Z"]), np.pi / 2),
    "commuting": gates.PauliEvolutionGate(SparsePauliOp(["XYZ", "YXZ", "III"], [1, 0.3, 2]), 0.4),
    "listed": gates.PauliEvolutionGate([SparsePauliOp("XY"), SparsePauliOp("IZ")], 0.6),
    "matrix": gates.UnitaryGate(random_unitary(8, seed=1)),
    "hamiltonian": gates.HamiltonianGate(ising(2).to_matrix(), 0.3),
    "own matrix": WrongDefinition(),
    "controlled": gates.HGate().control(2, annotated=True),
    "open control": gates.RYGate(0.4).control(1, ctrl_state=0, annotated=False),
    "modifiers": annotated(PHASED, PowerModifier(0.3), InverseModifier(), ControlModifier(1, 0)),
    "controlled evolution": annotated(
        gates.PauliEvolutionGate(SparsePauliOp(["XY", "YX"], [1, 0.3]), 0.4), ControlModifier(1, 0)
    ),
    "one-qubit evolution": gates.PauliEvolutionGate(SparsePauliOp(["IY", "XI"], [1, 0.3]), 0.4),
    "controlled phase": annotated(PHASED, ControlModifier(1)),
    "fourier": gates.QFTGate(3),
    "permutation": gates.PermutationGate([2, 0, 1]),
    "pauli": gates.PauliGate("XYZ"),
    "diagonal gate": gates.DiagonalGate(np.exp(1j * np.array([0.1, 1, 2, 4]))),
    "preparation": gates.StatePreparation(random_statevector(4, seed=1)),
    **{name: named(name) for name in ("s", "u", "r", "diagonal", "save_me", "unitary", "reset")},
    **{name: named(name, False) for name in ("measure", "kraus", "barrier", "initialize")},
}
if "to_matrix" not in vars(gates.PauliEvolutionGate):
    # In early Qiskit `Operator` takes the product formula, so it is no reference for these.
    del GATES["evolution"], GATES["listed"]
each_gate = pytest.mark.parametrize("gate", GATES.values(), ids=GATES)


def as_matrix(gate):
    return gates.UnitaryGate(Operator(gate))


@each_gate
@pytest.mark.parametrize("width", [12, 13, 40])
def test_a_gate_means_its_operator_in_a_state(gate, width):
    count = gate.num_qubits
    places = [width - 1, 0, 5][:count]
    start = tilted(count)
    wide = QuantumCircuit(width).compose(start, places).compose(on(width, (gate, places)))
    ket = Statevector(start).evolve(Operator(gate))
    result = solve([wide, "0" * width])
    assert result.success_probability == pytest.approx(helstrom(ket, QuantumCircuit(count)), 1e-9)


@each_gate
def test_a_gate_means_its_operator_in_channels_and_measurements(gate):
    count = gate.num_qubits
    circuit = on(count, (gate, range(count)))
    for form in (gate, circuit):
        same = ChannelDiscrimination([form, Operator(gate)]).solve()
        assert same.success_probability == pytest.approx(0.5, abs=1e-7)
        (arrived,) = Ensemble([tilted(count)]).evolve(form)
        assert arrived.equiv(Statevector(tilted(count)).evolve(Operator(gate)))
    measured = POVM.from_circuit(circuit.measure_all(inplace=False))
    expected = [np.outer(row.conj(), row) for row in Operator(gate).data]
    np.testing.assert_allclose(measured.operators, expected, atol=1e-10)


@pytest.mark.slow
@each_gate
@pytest.mark.parametrize("device", [False, True], ids=["aer", "line"])
def test_a_gate_means_its_operator_in_the_circuits_that_run(gate, device):
    count = gate.num_qubits
    line = [[0, 1], [1, 2]]
    backend = GenericBackendV2(3, coupling_map=line, noise_info=False, seed=1) if device else None
    circuit = tilted(count).compose(on(count, (gate, range(count))))
    result = solve([circuit, tilted(count, 1)])
    own = on(count, (gate, range(count))).measure_all(inplace=False)
    own.metadata = {"outcomes": [value % 2 for value in range(2**count)]}
    assert result.verify(3000, backend=backend, circuit=own, seed=1).consistent
    boxes = ChannelDiscrimination([gate, tilted(count)]).solve()
    assert boxes.verify(3000, backend=backend, seed=1).consistent


@pytest.mark.parametrize(
    "unitary",
    [
        *(random_unitary(dim, seed=dim).data for dim in (2, 4, 8, 16)),
        gates.RXXGate(6e-5).to_matrix(),
        gates.SwapGate().to_matrix(),
        np.eye(4),
        np.kron(random_unitary(2, seed=1).data, gates.RXXGate(6e-5).to_matrix()),
        Operator(gates.QFTGate(5)).data,
        Operator(gates.PauliEvolutionGate(SparsePauliOp(["XX", "YY", "ZZ"]), 1e-6)).data,
    ],
)
def test_matrices_are_compiled_without_rounding(unitary):
    found = Operator(unitary_circuit(unitary)).data
    phase = np.vdot(found, unitary) / len(unitary)
    np.testing.assert_allclose(phase * found, unitary, atol=1e-11)


def test_qiskits_shorter_decomposition_is_used_only_where_it_is_exact(monkeypatch):
    unitary, other = (random_unitary(8, seed=seed).data for seed in (1, 2))
    assert unitary_circuit(unitary).count_ops()["cx"] <= 20
    monkeypatch.setattr(unitaries, "qs_decomposition", lambda _: QuantumCircuit(3))
    assert Operator(unitary_circuit(other)).equiv(other, atol=1e-11)


def test_a_faint_gate_reaches_the_device():
    circuit = on(2, (as_matrix(gates.RXXGate(6e-5)), [0, 1]))
    backend = GenericBackendV2(2, noise_info=False, seed=1)
    reading = QuantumCircuit(2, 1)
    reading.measure(0, 0)
    pub, _, _ = solve([circuit, "00"]).verification_pubs(backend=backend, circuit=reading)[0]
    ket = Statevector(pub.remove_final_measurements(inplace=False))
    assert abs(ket[3]) == pytest.approx(3e-5, rel=1e-6)


LIBRARY = {
    "zz": lambda: gates.zz_feature_map(13, reps=2).assign_parameters(np.linspace(1, 2, 13)),
    "pauli map": lambda: bound(gates.pauli_feature_map(14, 1, "circular", paulis=["Y", "XZ"])),
    "fourier": lambda: tilted(13).compose(gates.QFTGate(13)),
    "qaoa": lambda: bound(gates.qaoa_ansatz(ising(14)[:13], reps=2)),
    "trotter": lambda: on(15, (gates.PauliEvolutionGate(ising(15), 0.5), range(15))).decompose(),
    "su2": lambda: bound(gates.efficient_su2(16, entanglement="sca", reps=2)),
    "excitations": lambda: tilted(13).compose(
        bound(gates.excitation_preserving(13, "fsim", "linear"))
    ),
    "brickwork": lambda: brickwork(14, 5),
    "cluster": lambda: cluster(4, 4),
    "mcx": lambda: tilted(13).compose(gates.MCXGate(6, ctrl_state=5), [12, 0, 3, 7, 2, 9, 5]),
    "adder": lambda: tilted(13).compose(gates.HalfAdderGate(3), [0, 2, 4, 1, 3, 5, 12]),
    "clifford": lambda: tilted(13).compose(on(13, (random_clifford(4, seed=1), [9, 1, 4, 12]))),
    "controls": lambda: tilted(13).compose(
        on(13, (annotated(PHASED, ControlModifier(4, 9), PowerModifier(-2)), [8, 1, 12, 3, 0, 6]))
    ),
    **{
        f"random {seed}": lambda seed=seed: random_circuit(13 + seed % 4, 3, 3, seed=seed)
        for seed in range(8)
    },
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LIBRARY)
def test_the_mps_equals_the_statevector(name, monkeypatch):
    circuit = LIBRARY[name]()
    # Statevector would build the whole matrix of a Fourier transform.
    expected = Statevector(circuit.decompose("qft"))
    monkeypatch.setattr(evolution, "MAX_BOND", 256)
    mps, dropped = mps_states.as_mps(Preparation.of(circuit, name), name)
    found = Statevector(states.amplitudes(mps, np.ones((1, 1)))[0])
    assert found.equiv(expected, atol=1e-11)
    assert dropped < 1e-10
    monkeypatch.setattr(mps_states, "DENSE_QUBITS", 16)
    assert Ensemble([circuit])[0].equiv(expected, atol=1e-11)


def test_the_bound_covers_a_real_truncation(monkeypatch):
    monkeypatch.setattr(evolution, "MAX_BOND", 4)
    monkeypatch.setattr(evolution.tolerances, "MPS_TRUNCATION", 1)
    circuit = QuantumCircuit(13)
    for _ in range(4):
        circuit.rx(0.4, range(13))
        for qubit in range(12):
            circuit.rzz(0.3, qubit, qubit + 1)
    mps, dropped = mps_states.as_mps(Preparation.of(circuit, "circuit"), "circuit")
    distance = np.linalg.norm(
        states.amplitudes(mps, np.ones((1, 1)))[0] - Statevector(circuit).data
    )
    assert 1e-8 < distance <= dropped < 30 * distance


def test_a_feature_map():
    pair = [
        gates.zz_feature_map(13, reps=2).assign_parameters(np.linspace(1, 2, 13) + shift)
        for shift in (0, 0.01)
    ]
    assert solve(pair).success_probability == pytest.approx(0.774532, abs=1e-6)


def test_an_inner_bond_that_is_larger_than_the_final_one():
    def circuit(angle):
        result = QuantumCircuit(17)
        for k in range(8):
            result.ry(np.pi / 2 if k else angle, 2 * k + 1)
            result.cx(2 * k + 1, 2 * k + 2)
        result.cx(range(1, 17, 2), 0)
        return result

    result = solve([circuit(0.2), circuit(1)])
    assert result.success_probability == pytest.approx((1 + np.sin(0.4)) / 2, abs=1e-12)


def test_a_wide_cluster_state():
    turned = cluster(8, 4)
    turned.rz(0.6, 13)
    result = solve([cluster(8, 4), turned])
    assert result.success_probability == pytest.approx((1 + np.sin(0.3)) / 2, abs=1e-12)


@pytest.mark.parametrize("angle", [6e-5, 1e-8])
def test_faint_entanglement_is_kept(angle):
    faint = on(100, *((as_matrix(gates.RXXGate(angle)), [q, q + 1]) for q in range(0, 100, 2)))
    bias = np.sqrt(-np.expm1(50 * np.log1p(-(np.sin(angle / 2) ** 2)))) / 2
    certificate = solve([faint, "0" * 100]).certificate
    assert certificate.lower_bound - 0.5 == pytest.approx(bias, rel=1e-6)
    assert certificate.gap < 1e-9


def test_a_wide_evolution_is_exact_or_refused_with_a_remedy_that_works():
    from scipy.sparse.linalg import expm_multiply

    circuit = on(14, (gates.PauliEvolutionGate(ising(14), 0.1), range(14)))
    ket = expm_multiply(-0.1j * ising(14).to_matrix(sparse=True), np.eye(2**14, 1)[:, 0])
    assert Ensemble([circuit])[0].equiv(ket, atol=1e-11)
    wide = on(50, (gates.PauliEvolutionGate(ising(50), 0.01), range(50)))
    with pytest.raises(InvalidInputError, match=r"'PauliEvolution' on 50 qubits.*decompose"):
        Ensemble([wide])
    assert solve([wide.decompose(), "0" * 50]).certificate.check()


def test_a_fourier_transform_beside_a_statevector():
    result = solve([on(15, (gates.QFTGate(15), range(15))), Statevector.from_label("+" * 14 + "0")])
    assert result.success_probability == pytest.approx((1 + 0.5**0.5) / 2, abs=1e-10)


KET = random_statevector(4, seed=3)


def nested(circuit):
    inner = QuantumCircuit(2)
    inner.initialize(KET)
    circuit.append(inner, [7, 2])


def after_a_reset(circuit):
    circuit.reset(circuit.qubits)
    circuit.initialize(KET, [7, 2])


def after_entanglement(circuit):
    circuit.h(2)
    circuit.cx(2, 7)
    circuit.initialize(KET, [7, 2])


def after_uncomputing(circuit):
    circuit.h(0)
    circuit.x(2)
    circuit.cx([0, 0], [2, 2])
    circuit.h(0)
    circuit.initialize(KET, [7, 2])


@pytest.mark.parametrize("width", [8, 20, 60])
@pytest.mark.parametrize("write", [nested, after_a_reset, after_entanglement, after_uncomputing])
def test_initialize_keeps_a_state_pure(write, width):
    write(circuit := QuantumCircuit(width))
    other = QuantumCircuit(width).compose(tilted(2), [7, 2])
    result = solve([circuit, other])
    assert result.success_probability == pytest.approx(helstrom(KET, tilted(2)), abs=1e-10)


@pytest.mark.parametrize("width", [20, 60])
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda c: c.append(amplitude_damping_error(0.1), [0]), "because of its noise"),
        (lambda c: c.reset(0), "reset of .*entangled"),
        (lambda c: (c.measure(0, 0), c.h(0)), "a measurement or a condition"),
        (lambda c: c.append(Gate("oracle", 1, []), [0]), "opaque gate 'oracle'"),
    ],
)
def test_the_real_cause_is_named(spoil, message, width):
    circuit = QuantumCircuit(width, 1)
    circuit.h(0)
    circuit.cx(0, 1)
    spoil(circuit)
    with pytest.raises(InvalidInputError, match=message):
        Ensemble([circuit])


def test_noise_inside_a_sub_circuit():
    error = pauli_error([("X", 4e-9), ("I", 1 - 4e-9)])
    outer = on(1, (on(1, (error, [0])), [0]))
    bias = ChannelDiscrimination(["I", outer]).solve().success_probability - 0.5
    assert bias == pytest.approx(2e-9, rel=1e-3)
    for ensemble in (Ensemble([outer]), Ensemble(["0"]).evolve(outer)):
        assert DensityMatrix(ensemble[0]).data[1, 1] == pytest.approx(4e-9, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("dumps", [qasm2.dumps, qasm3.dumps])
def test_an_exported_matrix_runs_in_the_command(dumps, tmp_path, capsys):
    circuit = on(2, (gates.UnitaryGate(random_unitary(4, seed=1)), [0, 1]))
    (tmp_path / "own.qasm").write_text(dumps(circuit))
    assert main([str(tmp_path / "own.qasm"), "00", "--seed", "1"]) == 0
    printed = capsys.readouterr().out
    assert f"{helstrom(circuit, QuantumCircuit(2)):.6f}"[:7] in printed
    assert ": consistent" in printed


def test_rounds_of_reset_and_measure_do_not_multiply():
    circuit = QuantumCircuit(2, 1)
    for _ in range(60):
        circuit.reset(1)
        circuit.cry(0.3, 0, 1)
        circuit.ry(0.2, 0)
        circuit.measure(1, 0)
    circuit.measure(0, 0)
    state = DensityMatrix.from_label("0r")
    dephasing = Kraus([np.diag([1, 0]), np.diag([0, 1])])
    for _ in range(60):
        state = state.reset([1]).evolve(gates.CRYGate(0.3)).evolve(gates.RYGate(0.2), [0])
        state = state.evolve(dephasing, [1])
    povm = POVM.from_circuit(circuit, num_system_qubits=1)
    np.testing.assert_allclose(povm.probabilities("r"), state.probabilities([0]), atol=1e-10)


@pytest.mark.parametrize(
    "form",
    [
        qutip.Qobj(np.array([[1, 1], [1, -1]]) / 2**0.5),
        [qutip.Qobj(np.array([[1, 1], [1, -1]]) / 2)] * 2,
        SparsePauliOp(["X", "Z"], [0.5**0.5] * 2),
        [[0.707, 0.707], [0.707, -0.707]],
        "H",
    ],
    ids=["qutip", "qutip kraus", "paulis", "typed", "label"],
)
def test_every_place_takes_every_form_of_a_channel(form):
    result = ChannelDiscrimination(["H", "Y"]).solve()
    with warnings.catch_warnings(record=True, action="always", category=OptDetectWarning) as caught:
        circuit = result.to_circuit(form)
        (arrived,) = Ensemble(["0r"]).evolve(form, [1])
    is_typed = isinstance(form, list) and isinstance(form[0], list)
    assert len(caught) == (2 if is_typed else 0)
    assert arrived.equiv(Statevector.from_label("+r"))
    final = Statevector(circuit.remove_final_measurements(inplace=False))
    assert decode_counts(circuit, final.probabilities_dict()) == pytest.approx([1, 0], abs=1e-9)
