"""A measurement inside a user's program, against the Born rule."""

import io
import itertools
import json
import pickle
from functools import cache

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister, qasm3, qpy, transpile
from qiskit.circuit import Clbit, Parameter
from qiskit.circuit.classical import expr
from qiskit.circuit.library import YGate
from qiskit.primitives import BitArray, StatevectorSampler
from qiskit.quantum_info import Statevector, random_statevector
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import SamplerV2
from qiskit_ibm_runtime import SamplerV2 as IBMSampler
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_optdetect import (
    POVM,
    Answer,
    ChannelDiscrimination,
    Ensemble,
    InvalidInputError,
    OptDetectWarning,
    OptimalDiscrimination,
    append_measurement,
    decode_counts,
    library,
)
from qiskit_optdetect.strategies import ErrorMargin, NeymanPearson, OneWayLOCC, Unambiguous
from tests.devices.stand_ins import awkward_noise, told
from tests.reference import assert_drawn_from, random_povm, solve
from tests.test_release import stored_circuits
from tests.wide_states import ghz, products

TRINE = solve(Ensemble(library.trine(), labels=["A", "B", "C"]))
NOISY = told(awkward_noise(0.01, 0, (0.015, 0.04)))


def run(program, shots=4000, **options):
    aer = AerSimulator(method="matrix_product_state" if program.num_qubits > 12 else "automatic")
    return aer.run(program, shots=shots, seed_simulator=1, **options).result()


def preparing(ket):
    program = QuantumCircuit(ket.num_qubits)
    program.initialize(ket)
    return program


@pytest.mark.parametrize("level", range(4))
def test_two_measurements_on_an_entangled_state_follow_the_born_rule(level):
    first, second = random_povm(4, 5, seed=1), random_povm(2, [1, 2, 1], seed=2)
    ket = random_statevector(8, seed=3)
    program = preparing(ket)
    alice = append_measurement(program, first, [2, 0], name="alice")
    bob = append_measurement(program, second, 1, name="bob")
    compiled = transpile(program, basis_gates=["u", "cx", "reset"], optimization_level=level)
    data = SamplerV2(seed=1).run([compiled], shots=8000).result()[0]
    joint = np.bincount(3 * alice.shots(data) + bob.shots(data), minlength=15)
    born = [ket.expectation_value(b.tensor(a), [2, 0, 1]).real for a in first for b in second]
    assert_drawn_from(joint, np.array(born))
    assert list(bob.counts(data).values()) == joint.reshape(5, 3).sum(axis=0).tolist()


def steering():
    """Each answer leaves the partner in a known state, which the correction turns to 0."""
    povm = random_povm(2, 3, seed=5)
    program = QuantumCircuit(QuantumRegister(2), ClassicalRegister(1, "partner"))
    program.h(0)
    program.cx(0, 1)
    answer = append_measurement(program, povm, [1])
    for label, element in zip(answer.labels, povm.operators):
        with program.if_test(answer.equals(label)):
            program.unitary(np.linalg.eigh(element.T)[1][:, ::-1].conj().T, [0])
    program.measure(0, 0)
    return program, answer, np.trace(povm.operators, axis1=1, axis2=2).real / 2


@pytest.mark.parametrize("level", range(4))
def test_a_correction_depends_on_the_answer(level):
    program, answer, born = steering()
    compiled = transpile(program, basis_gates=["u", "cx", "if_else"], optimization_level=level)
    data = SamplerV2(seed=1).run([compiled], shots=1500).result()[0]
    assert data.data.partner.get_counts() == {"0": 1500}
    assert_drawn_from(np.array([*answer.counts(data).values()]), born)
    assert qasm3.dumps(compiled).count("if (") == 3


@pytest.mark.slow
def test_ibms_sampler_runs_the_conditions_and_returns_the_table():
    from qiskit_ibm_runtime.fake_provider import FakeFez

    program, _, born = steering()
    device = FakeManilaV2()
    if "if_else" not in device.operation_names:
        device = FakeFez()
    data = IBMSampler(device).run([transpile(program, device)], shots=1000).result()[0]
    assert data.data.partner.get_counts()["0"] > 800
    counts = np.array([*Answer.of(data).counts(data).values()])
    np.testing.assert_allclose(counts / 1000, born, atol=0.1)


@cache
def case(kind):
    """A result, what to append for it, and circuits that prepare its states."""
    if kind in ("parities", "long parities", "product", "likelihoods", "dynamic chain"):
        states = products(7, 2 if kind == "dynamic chain" else 3)
        if "parities" in kind:
            states = [ghz(70 if "long" in kind else 16, phase) for phase in (0, 2, 4)]
        result = solve(states)
        options = {
            "likelihoods": {"max_two_qubit_gates": 0},
            "dynamic chain": {"method": "dynamic"},
        }
        return result, result.to_circuit(**options.get(kind, {})), states
    kets = [random_statevector(4, seed=seed) for seed in range(6 if kind == "dynamic" else 3)]
    strategy = {"two parties": OneWayLOCC([1]), "inconclusive": Unambiguous()}.get(kind)
    result = solve(dict(zip("uvwxyz", kets)), strategy=strategy)
    makers = {
        "povm": lambda: result.povm,
        "dynamic": lambda: solve_dynamic(result),
        "budget": lambda: result.to_circuit(max_two_qubit_gates=0, named_gates=True),
        "noise-aware": lambda: result.to_circuit("noise_aware", backend=NOISY),
        "tuned": lambda: result.tune(200, backend=NOISY, seed=1),
        "transpiled": lambda: transpile(
            result.to_circuit(), FakeManilaV2(), initial_layout=[3, 2], qubits_initially_zero=False
        ),
    }
    return result, makers.get(kind, lambda: result)(), [*map(preparing, kets)]


def solve_dynamic(result):
    circuit = POVM(
        0.8 * result.povm.operators + 0.2 * np.eye(4) / 6, labels=[*"uvwxyz"]
    ).to_circuit("dynamic")
    assert "if_else" in circuit.count_ops()
    return circuit


KINDS = [
    *("result", "povm", "inconclusive", "dynamic", "budget", "noise-aware", "tuned", "transpiled"),
    *("two parties", "product", "dynamic chain", "likelihoods", "parities", "long parities"),
]


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_measurement_on_reversed_qubits_with_a_condition(kind):
    result, measurement, preparations = case(kind)
    is_circuit = isinstance(measurement, QuantumCircuit)
    expected = result.evaluate(measurement if is_circuit else result.povm).confusion_matrix[1]
    size = preparations[1].num_qubits
    program = QuantumCircuit(size + 1, 1)
    program.compose(preparations[1], range(size, 0, -1), inplace=True)
    answer = append_measurement(program, measurement, range(size, 0, -1))
    assert answer.labels == result.povm.labels
    with program.if_test(answer.equals(answer.labels[1])):
        program.x(0)
    program.measure(0, 0)
    data = run(program, 150 if size > 12 else 1000, memory=True)
    flags = [shot[-1] == "1" for shot in data.get_memory()]
    assert (answer.shots(data) == 1).tolist() == flags
    assert_drawn_from(np.array([*answer.counts(data).values()]), expected)
    assert "if (" in qasm3.dumps(
        program.decompose("initialize", reps=1) if size > 2 else bare(program)
    )
    json.dumps(program.metadata)


def bare(program):
    return transpile(program, basis_gates=["u", "cx", "reset", "if_else"], optimization_level=0)


def holds(node, register, value):
    if isinstance(node, expr.Var):
        return bool(value >> register.index(node.var) & 1)
    if isinstance(node, expr.Unary):
        assert node.op.name == "LOGIC_NOT"
        return not holds(node.operand, register, value)
    left, right = holds(node.left, register, value), holds(node.right, register, value)
    return {"LOGIC_AND": left & right, "LOGIC_OR": left | right, "BIT_XOR": left ^ right}[
        node.op.name
    ]


def test_every_table_of_three_bits_has_its_condition():
    circuit = POVM.from_vectors(np.eye(8)).to_circuit()
    for table in itertools.product([0, 1], repeat=8):
        circuit.metadata.update(outcomes=list(table), num_outcomes=2, labels=["no", "yes"])
        answer = append_measurement(QuantumCircuit(3), circuit, range(3))
        condition = answer.equals("yes")
        assert [holds(condition, answer.register, value) for value in range(8)] == list(table)


def test_an_answer_that_never_occurs_has_a_condition_that_runs():
    program = QuantumCircuit(2, 1)
    answer = append_measurement(program, solve(["0", "+", "1"], [0.1, 0.6, 0.3]), [0])
    with program.if_test(answer.equals("0")):
        program.x(1)
    program.measure(1, 0)
    assert {key[-1] for key in run(program, 50).get_counts()} == {"0"}


def test_a_sweep_keeps_its_shape():
    angle = Parameter("angle")
    program = QuantumCircuit(1)
    program.ry(angle, 0)
    answer = append_measurement(program, TRINE, [0])
    angles = np.linspace(0, 5, 6)
    data = StatevectorSampler(seed=1).run([(program, angles.reshape(2, 3, 1), 2000)]).result()
    bound = run(program, 2000, parameter_binds=[{angle: angles}], memory=True)
    assert answer.shots(data[0]).shape == (2, 3, 2000)
    assert answer.shots(bound).shape == (6, 2000)
    for form, shape in ((data, (2, 3)), (data[0].data.answer, (2, 3)), (bound, (6,))):
        counts = answer.counts(form)
        assert counts["B"].shape == shape
        assert (counts["B"] == (answer.shots(form) == 1).sum(axis=-1)).all()
        for row, x in zip(np.reshape([*counts.values()], (3, 6)).T, angles):
            assert_drawn_from(row, TRINE.povm.probabilities([np.cos(x / 2), np.sin(x / 2)]))


def test_own_ancillas_are_reset_and_can_serve_twice():
    program = QuantumCircuit(4)
    program.x([1, 2, 3])
    first = append_measurement(program, TRINE, [0], ancillas=[2, 3], name="first")
    second = append_measurement(program, TRINE, [1], ancillas=[2], name="second")
    assert (program.num_qubits, program.count_ops()["reset"]) == (4, 2)
    data = run(program)
    for answer, state in ((first, "0"), (second, "1")):
        assert_drawn_from(
            np.array([*answer.counts(data).values()]), TRINE.povm.probabilities(state)
        )


def test_the_register_is_found_among_loose_bits_and_after_composing():
    result = solve({"zero": "00", "one": "01", "two": "10"})
    program = QuantumCircuit(QuantumRegister(2), [Clbit()], ClassicalRegister(2, "before"))
    program.x(1)
    answer = append_measurement(program, result, [0, 1])
    assert answer.counts(run(program, 5))["two"] == 5
    larger = QuantumCircuit(*program.qregs, ClassicalRegister(3), answer.register)
    larger.compose(program, clbits=range(5), inplace=True)
    assert answer.counts(run(larger, 5))["two"] == 5
    with pytest.raises(InvalidInputError, match="composing"):
        Answer.of(larger)


def test_the_answer_comes_back_from_the_metadata():
    program, answer, _ = steering()
    qpy.dump(transpile(program, AerSimulator()), file := io.BytesIO())
    (loaded,) = qpy.load(io.BytesIO(file.getvalue()))
    data = SamplerV2(seed=1).run([loaded], shots=50).result()[0]
    holders = loaded, pickle.loads(pickle.dumps(data)), run(loaded, 1)
    for again in (*map(Answer.of, holders), pickle.loads(pickle.dumps(answer))):
        assert (again.labels, again.register) == (answer.labels, answer.register)
        assert again.counts(data) == answer.counts(data)
    assert Answer.of(loaded).equals("1") == answer.equals("1")
    with pytest.raises(InvalidInputError, match=r"names \['answer'\]"):
        Answer.of(loaded, "other")
    loaded.metadata["optdetect_answers"]["answer"]["version"] = 99
    with pytest.raises(InvalidInputError, match="Upgrade"):
        Answer.of(loaded)


def test_channels_and_older_circuits_can_be_appended():
    paulis = ChannelDiscrimination(list("IXYZ")).solve()
    program = preparing(paulis.probe)
    program.y(0)
    assert append_measurement(program, paulis, [0, 1]).counts(run(program, 9))["Y"] == 9
    program = QuantumCircuit(2)
    answer = append_measurement(program, paulis.to_circuit(YGate()), [0, 1])
    assert answer.counts(run(program, 9))["Y"] == 9
    (old,) = stored_circuits("release-ce25488", "tuned-circuit")
    assert append_measurement(QuantumCircuit(1), old, [0]).labels == ("0", "1", "2")


def test_repeated_labels_are_one_answer():
    povm = POVM.from_vectors(np.eye(4), labels=["even", "odd", "odd", "even"])
    answer = append_measurement(QuantumCircuit(2), povm, [0, 1])
    counts = BitArray.from_counts({0: 1, 1: 2, 2: 4, 3: 8}, 2)
    assert answer.counts(counts) == {"even": 9, "odd": 6}
    assert [holds(answer.equals("odd"), answer.register, v) for v in range(4)] == [0, 1, 1, 0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"name": "c"}, "already has"),
        ({"name": "q"}, "already has"),
        ({"name": "used"}, "'used_ancilla'"),
        ({"name": "my answer"}, "cannot use"),
        ({"name": "shape"}, "cannot use"),
        ({"qubits": [0, 1]}, "is for 1 qubits"),
        ({"qubits": [7]}, "none of the program's 4"),
        ({"qubits": [0.0]}, "none of the program's 4"),
        ({"qubits": {0}}, "no order"),
        ({"ancillas": []}, "needs 1"),
        ({"ancillas": [0]}, "is measured"),
        ({"ancillas": [1, 1]}, "twice"),
        ({"measurement": QuantumCircuit(1, 1)}, "from_circuit"),
        ({"measurement": library.trine()}, "is a Ensemble"),
        ({"measurement": solve(["0" * 30, "+" * 30]).povm}, "limit"),
    ],
)
def test_a_refusal_leaves_the_program_as_it_was(arguments, message):
    program = QuantumCircuit(3, 1)
    program.add_register(QuantumRegister(1, "used_ancilla"))
    before = program.copy()
    with pytest.raises(InvalidInputError, match=message):
        append_measurement(program, **{"measurement": TRINE, "qubits": [0], **arguments})
    assert (program, program.metadata) == (before, {})


def test_transpiled_programs_and_loops_are_refused():
    with pytest.raises(InvalidInputError, match="transpiled"):
        append_measurement(transpile(QuantumCircuit(1), FakeManilaV2()), TRINE, [0])
    program = QuantumCircuit(1)
    with program.for_loop(range(2)), pytest.raises(InvalidInputError, match="loop"):
        append_measurement(program, TRINE, [0])


def test_other_data_is_refused():
    program, other = QuantumCircuit(1), QuantumCircuit(1)
    answer = append_measurement(program, TRINE, [0])
    append_measurement(other, random_povm(2, 4), [0])
    for data, message in [
        (run(other, 1), "another measurement"),
        (SamplerV2().run([other], shots=1).result()[0], "another measurement"),
        (SamplerV2().run([program] * 2, shots=1).result(), r"data\[0\]"),
        (run(TRINE.to_circuit(), 1), "registers of the sizes"),
        (BitArray.from_counts({0: 1}, 3), "registers of the sizes"),
        ({"00": 1}, "is a dict"),
    ]:
        with pytest.raises(InvalidInputError, match=message):
            answer.counts(data)
    with pytest.raises(InvalidInputError, match="memory=True"):
        answer.shots(run(program, 1))
    with pytest.raises(InvalidInputError, match="'A', 'B', 'C'"):
        answer.equals(0)


def test_a_long_likelihood_has_no_condition():
    circuit = solve(["0" * 100, "+" * 100]).to_circuit(max_two_qubit_gates=0)
    answer = append_measurement(QuantumCircuit(100), circuit, range(100))
    with pytest.raises(InvalidInputError, match="likelihoods of 100 bits"):
        answer.equals(answer.labels[0])


@pytest.mark.slow
def test_drawn_answers_keep_their_bound_in_small_batches():
    result = solve(["0", "+"], strategy=NeymanPearson(0.01))
    circuit = result.to_circuit("noise_aware", backend=NOISY)
    program = QuantumCircuit(1)
    answer = append_measurement(program, circuit, [0])
    with pytest.raises(InvalidInputError, match="drawn at random"):
        answer.equals("+")
    shots = SamplerV2.from_backend(NOISY, seed=1).run([program], shots=128_000).result()[0]
    batches = [shots.data.answer.slice_shots(range(i, i + 64)) for i in range(0, 128_000, 64)]
    for alarms in (
        lambda batch: decode_counts(circuit, batch)[1],
        lambda batch: answer.counts(batch)["+"],
        lambda batch: answer.shots(batch).sum(),
    ):
        assert sum(map(alarms, batches)) / 128_000 == pytest.approx(0.01, abs=0.0015)
    assert (answer.shots(shots, seed=1) == answer.shots(shots, seed=1)).all()


@pytest.mark.slow
@pytest.mark.parametrize("bound", [0.05, 0.06, 0.07])
def test_no_rule_is_drawn_for_next_to_nothing(bound):
    result = solve(["0", "+"], strategy=ErrorMargin(bound))
    circuit = result.to_circuit("noise_aware", backend=NOISY)
    assert "outcomes" in circuit.metadata
    noisy = result.verify(1, backend=NOISY, circuit=circuit)._tally.expected
    assert bound - 1e-5 < (noisy[0, 1] + noisy[1, 0]) / 2 <= bound


def test_a_povm_warns_if_its_counts_may_come_from_another_table():
    counts = {"00": 633, "01": 9367}
    for has_circuit in (False, True):
        result = solve(["00", "++"])
        if has_circuit:
            assert decode_counts(result.to_circuit(), counts).tolist() == [633, 9367]
        with pytest.warns(OptDetectWarning, match="another table"):
            boxed = decode_counts(result.povm, counts)
        assert boxed.tolist() == decode_counts(result.povm.to_instruction(), counts).tolist()
    povm = solve(["00", "++"]).povm
    QuantumCircuit(2, 2).append(povm, [0, 1], [0, 1])
    assert decode_counts(povm, counts).tolist() == boxed.tolist()


def test_changing_a_box_does_not_change_the_next():
    povm = random_povm(2, 3)
    box = povm.to_instruction()
    table = list(box.definition.metadata["outcomes"])
    box.definition.metadata["outcomes"].reverse()
    box.definition.clear()
    assert povm.to_instruction().definition.metadata["outcomes"] == table
    assert povm.to_instruction().definition.size()


def test_the_stated_rule_for_likelihoods_is_the_one_that_decodes():
    """Copies of two states tie whenever half of the bits are 1."""
    kets = [Statevector([np.cos(0.2), sign * np.sin(0.2)]) for sign in (1, -1)]
    circuit = solve(Ensemble(kets).copies(8)).to_circuit(max_two_qubit_gates=0)
    likelihoods, gains = (np.array(circuit.metadata[key]) for key in ("likelihoods", "gains"))
    for value in range(256):
        chances = np.prod([likelihoods[t, :, value >> t & 1] for t in range(8)], axis=0)
        regrets = chances @ (gains.max(axis=1, keepdims=True) - gains)
        first = np.flatnonzero(regrets <= (1 + 1e-7) * regrets.min())[0]
        assert decode_counts(circuit, [value])[first] == 1


@pytest.mark.parametrize("width", [2, 40])
def test_a_povm_on_stand_ins_is_refused(width):
    result = OptimalDiscrimination(library.trine().copies(40)).solve()
    program = QuantumCircuit(width)
    with pytest.raises(InvalidInputError, match="40 copies of a qubit.*Pass the result itself"):
        append_measurement(program, result.povm, range(width))
    assert program == QuantumCircuit(width)
