"""What a circuit does and what it measures, computed from its gates without sampling.

A circuit is read as a list of `Step`s. Measurements split the computation into *branches*, one for
each value of the classical register. A branch is an array whose first axis is the basis state of
the qubits. Without noise it is K[basis state, Kraus operator, input]: the Kraus operators that
lead to that register value, applied to some input vectors.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Clbit, IfElseOp, Instruction

from qiskit_optdetect.core import instructions, pauli_evolution, tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.limits import COMPLEX_BYTES, require_memory
from qiskit_optdetect.core.linalg import Array, dagger, padded, thin_rows


class Conditional(NamedTuple):
    """The steps `then` if the bits in `mask` equal those of `value`, and else `otherwise`."""

    mask: int
    value: int
    then: "list[Step]"
    otherwise: "list[Step]"
    name: str = "if_else"


class Step(NamedTuple):
    """An elementary instruction on numbered qubits."""

    operation: "Instruction | Conditional"
    qubits: list[int]
    #: The bit that a measurement writes; −1 for anything else.
    bit: int = -1


Branches: TypeAlias = dict[int, Array]
"""For each value of the classical register, the unnormalised state that goes with it."""

Action: TypeAlias = Callable[[Step, int, Array], Iterable[tuple[int, Array]]]
"""What a step makes of one register value and its state."""


def steps(circuit: QuantumCircuit, *, with_idle: bool = False) -> list[Step]:
    """The instructions of `circuit` as steps. Barriers and delays are kept only `with_idle`."""
    circuit = instructions.elementary(circuit)
    return _steps(circuit, range(circuit.num_qubits), range(circuit.num_clbits), with_idle)


def _steps(
    circuit: QuantumCircuit, qubits: Sequence[int], bits: Sequence[int], with_idle: bool
) -> list[Step]:
    index = dict(zip([*circuit.qubits, *circuit.clbits], [*qubits, *bits]))
    found = []
    for item in circuit.data if with_idle else instructions.active(circuit):
        item_qubits = [index[qubit] for qubit in item.qubits]
        item_bits = [index[bit] for bit in item.clbits]
        if item.name == "if_else":
            conditional = _conditional(item.operation, index, item_qubits, item_bits, with_idle)
            found.append(Step(conditional, item_qubits))
        else:
            found.append(Step(item.operation, item_qubits, *item_bits))
    return found


def _conditional(
    branch: IfElseOp, index: dict[object, int], qubits: list[int], bits: list[int], with_idle: bool
) -> Conditional:
    subject, value = branch.condition
    read = [index[subject]] if isinstance(subject, Clbit) else [index[bit] for bit in subject]
    mask = sum(1 << bit for bit in read)
    wanted = sum((int(value) >> place & 1) << bit for place, bit in enumerate(read))
    then, *rest = [_steps(block, qubits, bits, with_idle) for block in branch.blocks]
    return Conditional(mask, wanted, then, rest[0] if rest else [])


def flattened(sequence: list[Step]) -> Iterator[Step]:
    """All steps of `sequence`, with each condition replaced by the steps of both its branches."""
    for step in sequence:
        if isinstance(step.operation, Conditional):
            yield from flattened(step.operation.then + step.operation.otherwise)
        else:
            yield step


def final_measurements(sequence: list[Step]) -> tuple[list[Step], dict[int, int]]:
    """Take out the measurements that nothing follows. Returns the rest, and qubit to bit."""
    rest = []
    final = {}
    later_qubits: set[int] = set()
    later_bits: set[int] = set()
    later_condition = False
    for step in reversed(sequence):
        is_followed = later_condition or step.qubits[0] in later_qubits or step.bit in later_bits
        if step.bit >= 0 and not is_followed:
            final[step.qubits[0]] = step.bit
        else:
            rest.append(step)
        later_qubits.update(step.qubits)
        later_bits.add(step.bit)
        later_condition = later_condition or step.operation.name == "if_else"
    return rest[::-1], final


def walk(
    sequence: list[Step], branches: Branches, act: Action, merge: Callable[[Array, Array], Array]
) -> Branches:
    for step in sequence:
        test = step.operation
        if isinstance(test, Conditional):
            taken = {bits: s for bits, s in branches.items() if bits & test.mask == test.value}
            others = {bits: s for bits, s in branches.items() if bits not in taken}
            results = [
                *walk(test.otherwise, others, act, merge).items(),
                *walk(test.then, taken, act, merge).items(),
            ]
        else:
            results = [new for bits, state in branches.items() for new in act(step, bits, state)]
        branches = {}
        for bits, state in results:
            branches[bits] = merge(branches[bits], state) if bits in branches else state
    return branches


def applied(matrix: Array, qubits: Sequence[int], state: Array) -> Array:
    """`matrix` on those `qubits` of the first axis of `state`."""
    if len(qubits) == 1:
        stride = (state.size // len(state)) << qubits[0]
        result: Array = matrix @ state.reshape(-1, 2, stride)
        return result.reshape(state.shape)
    return _on_qubits(lambda columns: matrix @ columns, qubits, state)


def _on_qubits(action: Callable[[Array], Array], qubits: Sequence[int], state: Array) -> Array:
    """Apply `action` to `state`, arranged as a matrix whose row index is those `qubits`."""
    width = len(state).bit_length() - 1
    axes = [width - 1 - qubit for qubit in reversed(qubits)]
    order = axes + [axis for axis in range(width + 1) if axis not in axes]
    tensor = state.reshape((2,) * width + (-1,)).transpose(order)
    result = action(tensor.reshape(2 ** len(qubits), -1)).reshape(tensor.shape)
    return result.transpose(np.argsort(order)).reshape(state.shape)


def evolved(operation: Instruction, qubits: Sequence[int], state: Array) -> Array:
    """The first axis of `state` after an elementary gate, or an "initialize" of qubits in 0."""
    if operation.name == "PauliEvolution":
        return _on_qubits(lambda part: pauli_evolution.evolved(operation, part), qubits, state)
    if operation.name == "initialize":
        return _on_qubits(lambda part: np.outer(initial_ket(operation), part[0]), qubits, state)
    return applied(operation.to_matrix(), qubits, state)


def initial_ket(initialize: Instruction) -> Array:
    """The normalised amplitudes of an "initialize"."""
    ket = np.array(initialize.params, complex)
    normalised: Array = ket / np.linalg.norm(ket)
    return normalised


def patterns(value: int, final: dict[int, int], width: int) -> Array:
    """The register `value` after the `final` measurements, for each basis state of the qubits."""
    register = np.full(2**width, value)
    for qubit, bit in final.items():
        result = np.arange(2**width) >> qubit & 1
        register = register & ~(1 << bit) | result << bit
    return register


def with_bit(register: int, bit: int, result: int) -> int:
    """The value of `register` once `result` is written into that `bit`."""
    return register & ~(1 << bit) | result << bit


def ideal(step: Step, register: int, state: Array) -> Iterator[tuple[int, Array]]:
    """The `Action` of a step without a noise model."""
    operation, qubits, bit = step
    assert not isinstance(operation, Conditional)
    if operation.name == "kraus":
        for kraus in operation.params:
            yield register, applied(kraus, qubits, state)
    elif operation.name in ("measure", "reset"):
        is_reset = operation.name == "reset"
        for result in (0, 1):
            kraus = np.zeros((2, 2))
            kraus[0 if is_reset else result, result] = 1
            part = applied(kraus, qubits, state)
            if part.any():
                yield (register if is_reset else with_bit(register, bit, result)), part
    else:
        yield register, evolved(operation, qubits, state)


def merged_kraus(first: Array, second: Array) -> Array:
    """Join two branches into one, with as few Kraus operators as the resulting map allows."""
    require_memory(
        4 * COMPLEX_BYTES * (first.size + second.size),
        "Following this circuit's measurements and resets",
        "Use fewer qubits or fewer measurements in its middle.",
    )
    return thinned_kraus(np.concatenate([first, second], axis=1))


def thinned_kraus(state: Array) -> Array:
    """Rewrite a branch with independent Kraus operators, of which it keeps at least one."""
    height, count, width = state.shape
    independent = thin_rows(state.swapaxes(0, 1).reshape(count, -1), tolerances.SPAN)
    if not len(independent):
        return np.zeros((height, 1, width), state.dtype)
    return independent.reshape(-1, height, width).swapaxes(0, 1)


def amplitudes(circuit: QuantumCircuit, inputs: Array) -> tuple[Array, Array]:
    """The rows of every Kraus operator applied to the columns `inputs`, and each row's pattern."""
    sequence, final = final_measurements(steps(circuit))
    start = padded(inputs.astype(complex), 2**circuit.num_qubits)[:, None, :]
    rows, seen = [], []
    for register, state in walk(sequence, {0: start}, ideal, merged_kraus).items():
        rows.append(state.reshape(-1, inputs.shape[1]))
        seen.append(patterns(register, final, circuit.num_qubits).repeat(state.shape[1]))
    return np.concatenate(rows), np.concatenate(seen)


def measured(circuit: QuantumCircuit, table: Array, inputs: Array, count: int) -> Factors:
    """The POVM that a circuit measures, computed from its gates.

    Args:
        circuit: Its system qubits come first, and its ancillas start in 0.
        table: The outcome for each value of its register.
        inputs: Orthonormal columns of amplitudes. The POVM is given in their basis.
    """
    rows, seen = amplitudes(circuit, inputs)
    return Factors.from_rows(rows, table[seen], count)


def deviation(actual: Factors, povm: Factors) -> float:
    """The largest spectral-norm distance between two lists of operators."""
    worst = 0.0
    for got, wanted in zip(actual.blocks(), povm.blocks()):
        if not len(got) + len(wanted):
            continue
        # The difference lives on the span of both blocks, which is small for small ranks.
        both = np.asarray(np.linalg.qr(dagger(np.concatenate([got, wanted])), mode="r"))
        if not np.isfinite(both).all():
            return np.inf
        signs = np.repeat([1, -1], [len(got), len(wanted)])
        difference = (both * signs) @ dagger(both)
        worst = max(worst, np.abs(np.linalg.eigvalsh(difference)).max(initial=0))
    return worst


def require_room(circuit: QuantumCircuit, num_inputs: int) -> None:
    """Refuse to follow a circuit on that many input vectors if its branches would not fit."""
    sequence, _ = final_measurements(steps(circuit))
    forks = sum(step.operation.name in ("measure", "reset") for step in flattened(sequence))
    num_branches = 2 ** min(forks, circuit.num_clbits)
    require_memory(
        4 * COMPLEX_BYTES * num_inputs * num_branches * 2**circuit.num_qubits,
        f"Following a circuit on {circuit.num_qubits} qubits",
        "Use fewer qubits or fewer measurements in its middle.",
    )
