"""What each instruction of a circuit means: for a gate, the matrix that `Operator(gate)` gives.

`transpile`, Aer and `Statevector` all depart from that. They take a gate by its name, round
two-qubit matrices, replace an evolution by one Trotter step, or build a matrix that is far too
large. So every circuit passes through `elementary` before anything simulates or compiles it.

In an elementary circuit an instruction's name can be trusted. It holds only:

- Qiskit's standard gates, and "unitary" with its matrix;
- "PauliEvolution", for terms that do not commute on too many qubits for a matrix;
- "initialize" with amplitudes, on qubits that have just been reset;
- "reset", "measure", "kraus", "barrier", "delay", and "if_else" with elementary blocks.

A device's mid-circuit measurement or reset becomes a plain one, with its name as the label.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy
from qiskit import QuantumCircuit
from qiskit.circuit import (
    AnnotatedOperation,
    Barrier,
    CircuitInstruction,
    Clbit,
    ControlModifier,
    Delay,
    Gate,
    IfElseOp,
    Instruction,
    InverseModifier,
    Measure,
    Operation,
    Qubit,
    Reset,
    library,
)
from qiskit.quantum_info import Choi, Clifford, Operator
from qiskit.synthesis import synth_permutation_basic

from qiskit_optdetect.core import pauli_evolution, tolerances
from qiskit_optdetect.core.limits import COMPLEX_BYTES, require_memory
from qiskit_optdetect.core.linalg import Array, bits_for, dagger, root_rows
from qiskit_optdetect.exceptions import InvalidInputError

#: The elementary instructions that are no gates.
NOT_GATES = frozenset({"initialize", "reset", "measure", "kraus", "if_else"})
#: Those that leave the state alone.
IDLE = frozenset({"barrier", "delay"})

# These have a matrix, but also a definition that equals it, which stays small at any width.
_EXACTLY_DEFINED = tuple(
    getattr(library, name)
    for name in ("QFTGate", "PauliGate", "PauliProductRotationGate")
    if hasattr(library, name)
)
_MAX_CONTROLLED_MATRIX = 4  # Qubits. A wider controlled gate is made of multi-controlled phases.
_MAX_POWER_MATRIX = 10  # Qubits. The eigenvectors of a wider gate take minutes.


def elementary(circuit: QuantumCircuit, name: str = "circuit") -> QuantumCircuit:
    """Rewrite a circuit in elementary instructions. One that has no others is returned as it is."""
    if all(_is_elementary(item) for item in circuit.data):
        _require_finite_angles(circuit, name)
        return circuit
    result = circuit.copy_empty_like()
    result.global_phase = 0
    _append_circuit(result, circuit, circuit.qubits, circuit.clbits, name)
    return result


def has_only_gates(circuit: QuantumCircuit) -> bool:
    """Whether an elementary circuit is unitary."""
    return NOT_GATES.isdisjoint(circuit.count_ops())


def active(circuit: QuantumCircuit) -> list[CircuitInstruction]:
    """The instructions of an elementary circuit, without barriers and delays."""
    return [item for item in circuit.data if item.name not in IDLE]


def device_name(operation: Instruction) -> str:
    """What a device calls an elementary instruction."""
    name, label = operation.name, operation.label or ""
    is_mid_circuit = name in ("measure", "reset") and label.startswith(f"{name}_")
    return str(label if is_mid_circuit or (name == "unitary" and label) else name)


def is_stretched(operation: Instruction) -> bool:
    """Whether it is a delay whose length the device works out, from a `stretch`."""
    return bool(operation.name == "delay" and operation.unit == "expr")


def extend(circuit: QuantumCircuit, other: QuantumCircuit, qubits: Sequence[int]) -> None:
    """Add `other` on those `qubits`. Its stretches get new names where theirs are taken."""
    stretches = other.iter_stretches() if isinstance(other, QuantumCircuit) else ()
    taken = [each.name for each in stretches if circuit.has_identifier(each.name)]
    renamed = {name: f"{name}_{circuit.num_stretches}" for name in taken}
    circuit.compose(other, qubits, inplace=True, var_remap=renamed or None)


def noise_instruction(kraus: Array) -> Instruction:
    """The instruction that Qiskit and Aer read as these square Kraus operators."""
    return Instruction("kraus", bits_for(kraus.shape[1]), 0, list(kraus.astype(complex)))


def unitary_gate(matrix: Array, label: str | None = None) -> Gate:
    """A gate for a matrix that is known to be unitary."""
    return library.UnitaryGate(matrix, label=label, check_input=False)


def _is_save_instruction(operation: Operation) -> bool:
    """Whether it is one of Aer's `save_` instructions, which do not change the state.

    A QPY file forgets their class, so they are recognised by their name and their lack of a
    definition.
    """
    is_empty = not isinstance(operation, Gate) and getattr(operation, "definition", None) is None
    return bool(is_empty and operation.name.startswith("save_"))


def _require_finite_angles(circuit: QuantumCircuit, name: str) -> None:
    for item in circuit.data:
        for angle in item.params:
            if isinstance(angle, float) and not math.isfinite(angle):
                raise InvalidInputError(
                    f"{name} has the angle {angle} in the gate {item.name!r}. Pass a finite number."
                )


def _is_elementary(item: CircuitInstruction) -> bool:
    if item.is_standard_gate():
        return bool(item.qubits)  # A global phase gate has no qubits, and is not elementary.
    base_class = getattr(item.operation, "base_class", None)
    return base_class in (Measure, Reset, Barrier, Delay, library.UnitaryGate)


def _append_circuit(
    result: QuantumCircuit,
    circuit: QuantumCircuit,
    qubits: Sequence[Qubit],
    clbits: Sequence[Clbit],
    name: str,
) -> None:
    _require_finite_angles(circuit, name)
    result.global_phase += float(circuit.global_phase)
    outer = dict(zip([*circuit.qubits, *circuit.clbits], [*qubits, *clbits]))
    for item in circuit.data:
        item_qubits = [outer[qubit] for qubit in item.qubits]
        item_clbits = [outer[clbit] for clbit in item.clbits]
        if _is_elementary(item):
            result.append(item.replace(qubits=item_qubits, clbits=item_clbits), copy=False)
        elif isinstance(item.operation, IfElseOp):
            branch = _elementary_branch(item.operation, outer, name)
            result.append(branch, item_qubits, item_clbits, copy=False)
        elif not _is_save_instruction(item.operation):
            _append_operation(result, item.operation, item_qubits, item_clbits, name)


def _elementary_branch(branch: IfElseOp, outer: dict[object, object], name: str) -> IfElseOp:
    """An "if_else" with elementary blocks, whose condition names the `outer` bits."""
    condition = branch.condition
    if not isinstance(condition, tuple):
        raise InvalidInputError(
            f"{name} has an 'if_else' whose condition is an expression, which cannot be followed "
            "exactly. Compare one bit or one register with a value."
        )
    subject, value = condition
    if isinstance(subject, Clbit):
        condition = outer[subject], value
    elif any(outer[bit] != bit for bit in subject):
        raise InvalidInputError(
            f"{name} has a condition on a register inside a sub-circuit. Add that sub-circuit "
            "with compose, not with append."
        )
    blocks = [elementary(block, name) for block in branch.blocks]
    return IfElseOp(condition, *blocks)


def _append_operation(
    result: QuantumCircuit,
    operation: Operation,
    qubits: Sequence[Qubit],
    clbits: Sequence[Clbit],
    name: str,
) -> None:
    """Append the elementary form of one operation that is not elementary itself."""
    kraus = _kraus_operators(operation)
    if isinstance(operation, library.PauliEvolutionGate):
        phase, factors = pauli_evolution.commuting_factors(operation)
        result.global_phase += phase
        for gate, indices in factors:
            result.append(gate, [qubits[index] for index in indices], copy=False)
    elif _has_amplitudes(operation):
        result.reset(qubits)
        result.append(operation, qubits, copy=False)
    elif kraus is not None:
        result.append(noise_instruction(kraus), qubits, copy=False)
    elif _is_bare(operation, "measure_", num_clbits=1):
        has_reset = operation.name.startswith("measure_reset")
        result.append(Measure(label=None if has_reset else operation.name), qubits, clbits)
        if has_reset:
            result.reset(qubits)
    elif _is_bare(operation, "reset_", num_clbits=0):
        result.append(Reset(label=operation.name), qubits)
    elif _is_given_by_matrix(operation):
        _append_matrix(result, operation, qubits, name)
    else:
        _append_circuit(result, _definition(operation, name), qubits, clbits, name)


def _is_bare(operation: Operation, prefix: str, num_clbits: int) -> bool:
    """Whether it is a one-qubit instruction without a definition, whose name starts with `prefix`.

    A device's own measurements and resets look like that, and only their names say what they do.
    """
    is_opaque = not isinstance(operation, Gate) and getattr(operation, "definition", True) is None
    has_shape = (operation.num_qubits, operation.num_clbits) == (1, num_clbits)
    return bool(is_opaque and has_shape and operation.name.startswith(prefix))


def _has_amplitudes(operation: Operation) -> bool:
    """Whether it is an `initialize` with amplitudes, and not with a label or an integer."""
    if not isinstance(operation, library.Initialize):
        return False
    return bool(len(operation.params) == 2**operation.num_qubits)


def _kraus_operators(operation: Operation) -> Array | None:
    """The operators of a noise instruction; None for anything else."""
    # Aer's own definition goes through Kraus(error), which drops weights below 1e-8.
    error = getattr(operation, "_quantum_error", None)
    if error is not None:
        dim = 2**operation.num_qubits
        rows = root_rows(Choi(error.to_quantumchannel()).data, tolerances.SPECTRUM)
        return rows.conj().reshape(-1, dim, dim).swapaxes(1, 2)
    is_bare = type(operation) is Instruction and operation.definition is None
    if is_bare and operation.name == "kraus" and operation.params:
        return np.array(operation.params)
    return None


def _is_given_by_matrix(operation: Operation) -> bool:
    """Whether the operation has to be taken as a matrix, for want of an exact definition."""
    if not isinstance(operation, Instruction):
        return False
    if operation.base_class in (*_EXACTLY_DEFINED, library.PermutationGate):
        return False
    own_method = getattr(type(operation), "to_matrix", Gate.to_matrix) is not Gate.to_matrix
    return bool(own_method) or hasattr(operation, "__array__")


def _append_matrix(
    result: QuantumCircuit, gate: Instruction, qubits: Sequence[Qubit], name: str
) -> None:
    require_memory(
        3 * COMPLEX_BYTES * 4**gate.num_qubits,
        f"The matrix of the gate {gate.name!r} in {name}",
        "Build it from gates on fewer qubits.",
    )
    matrix = Operator(gate).data
    if qubits:
        result.append(unitary_gate(matrix, gate.label), qubits, copy=False)
    else:
        result.global_phase += np.angle(matrix[0, 0])


def _definition(operation: Operation, name: str) -> QuantumCircuit:
    if isinstance(operation, AnnotatedOperation):
        return _with_modifiers(operation, name)
    if isinstance(operation, Clifford):
        return operation.to_circuit()
    if isinstance(operation, library.PermutationGate):
        return synth_permutation_basic(operation.pattern)
    definition = getattr(operation, "definition", None)
    if definition is not None:
        return definition
    if isinstance(operation, Gate):
        raise InvalidInputError(
            f"{name} has the opaque gate {operation.name!r}, which has neither a matrix nor a "
            "definition. Give it one."
        )
    raise InvalidInputError(
        f"{name} has the instruction {operation.name!r}, which cannot be followed exactly. Write "
        "it out in gates, measurements, resets, and conditions on one bit or one register."
    )


def _with_modifiers(annotated: AnnotatedOperation, name: str) -> QuantumCircuit:
    """An annotated gate's base, inverted, raised to powers and controlled, in that gate's order."""
    base = QuantumCircuit(annotated.base_op.num_qubits)
    base.append(annotated.base_op, base.qubits, copy=False)
    circuit = elementary(base, name)
    if not has_only_gates(circuit):
        raise InvalidInputError(
            f"{name} controls, inverts or repeats {annotated.base_op.name!r}, which is not "
            "unitary. Annotate gates only."
        )
    for modifier in annotated.modifiers:
        if isinstance(modifier, InverseModifier):
            circuit = circuit.inverse()
        elif isinstance(modifier, ControlModifier):
            circuit = _controlled(circuit, modifier)
        else:
            circuit = _power(circuit, modifier.power, f"{annotated.base_op.name!r} in {name}")
        circuit = elementary(circuit, name)
    return circuit


def _power(circuit: QuantumCircuit, exponent: float, name: str) -> QuantumCircuit:
    result = QuantumCircuit(circuit.num_qubits)
    if float(exponent).is_integer() and circuit.num_qubits > _MAX_CONTROLLED_MATRIX:
        once = circuit if exponent > 0 else circuit.inverse()
        for _ in range(abs(int(exponent))):
            result.compose(once, inplace=True)
        return result
    if circuit.num_qubits > _MAX_POWER_MATRIX:
        raise InvalidInputError(
            f"The power {exponent:g} of {name} needs a matrix on {circuit.num_qubits} qubits, and "
            f"the limit is {_MAX_POWER_MATRIX}. Write that power out in smaller gates."
        )
    result.append(unitary_gate(Operator(circuit).power(exponent).data), result.qubits)
    return result


def _controlled(circuit: QuantumCircuit, modifier: ControlModifier) -> QuantumCircuit:
    """An elementary circuit under controls, which come first. Each gate gets all of them."""
    count = modifier.num_ctrl_qubits
    controls = list(range(count))
    result = QuantumCircuit(count + circuit.num_qubits)
    _append_phase(result, float(circuit.global_phase), controls, modifier.ctrl_state)
    for item in active(circuit):
        targets = [count + circuit.find_bit(qubit).index for qubit in item.qubits]
        if item.name == "PauliEvolution":
            gate = pauli_evolution.controlled(item.operation, count, modifier.ctrl_state)
            result.append(gate, controls + targets)
        elif count + len(targets) <= _MAX_CONTROLLED_MATRIX:
            matrix = AnnotatedOperation(item.operation, modifier).to_matrix().data
            result.append(unitary_gate(matrix), controls + targets)
        else:
            # In the gate's eigenbasis, each basis state only gets a phase.
            triangle, eigenvectors = scipy.linalg.schur(
                item.operation.to_matrix(), output="complex"
            )
            result.append(unitary_gate(dagger(eigenvectors)), targets)
            for index, angle in enumerate(np.angle(triangle.diagonal())):
                value = index << count | modifier.ctrl_state
                _append_phase(result, angle, controls + targets, value)
            result.append(unitary_gate(eigenvectors), targets)
    return result


def _append_phase(circuit: QuantumCircuit, angle: float, qubits: list[int], value: int) -> None:
    """Multiply the basis state `value` of the `qubits`, lowest first, by exp(i·angle)."""
    if angle == 0:
        return
    zeros = [qubit for place, qubit in enumerate(qubits) if not value >> place & 1]
    for qubit in zeros:
        circuit.x(qubit)
    if len(qubits) == 1:
        circuit.p(angle, qubits[0])
    else:
        circuit.mcp(angle, qubits[:-1], qubits[-1])
    for qubit in zeros:
        circuit.x(qubit)
