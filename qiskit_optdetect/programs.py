"""Put a measurement into a user's program."""

import keyword
import numbers
from collections.abc import Iterable
from typing import TypeAlias

from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Qubit
from qiskit.primitives import DataBin

from qiskit_optdetect.answer import KEY, Answer
from qiskit_optdetect.channels import ChannelResult
from qiskit_optdetect.core import progress
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.povm import POVM
from qiskit_optdetect.result import DiscriminationResult
from qiskit_optdetect.synthesis import metadata, user_circuits
from qiskit_optdetect.synthesis.record import MeasurementCircuit

Qubits: TypeAlias = Iterable[Qubit | int] | Qubit | int


@progress.shown("building the circuit")
def append_measurement(
    program: QuantumCircuit,
    measurement: DiscriminationResult | ChannelResult | POVM | QuantumCircuit,
    qubits: Qubits,
    *,
    name: str = "answer",
    ancillas: Qubits | None = None,
) -> Answer:
    """Measure some qubits of a program, and return the `Answer` to branch on and to count.

    The outcome j occurs with the probability Tr(ρ Π_j), where ρ is the state of the `qubits`.

    Args:
        program: The circuit to append to, before it is transpiled. It gains a classical register,
            any fresh ancillas, and an entry in its metadata.
        measurement: A result, a `POVM`, or a circuit from `to_circuit` or `tune`. A result stands
            for its `to_circuit()`, which equals its POVM on the span of its states. Pass
            ``result.povm`` if other states may arrive. A result for channels stands for its
            `detector`.
        qubits: The qubits to measure. The first is qubit 0 of the states.
        name: The name of the classical register. Each measurement in a program needs its own.
        ancillas: Qubits of the program to use instead of fresh ancillas. Those that the
            measurement needs are reset, and any further ones are left alone.

    Raises:
        InvalidInputError: The name is taken, the qubits do not fit the measurement, or its circuit
            would be too large. The program then stays as it was.

    Example:
        >>> from qiskit import QuantumCircuit
        >>> from qiskit.primitives import StatevectorSampler
        >>> result = OptimalDiscrimination({"D": "+", "A": "-"}).solve()
        >>> program = QuantumCircuit(1)
        >>> _ = program.h(0)
        >>> answer = append_measurement(program, result, [0])
        >>> answer.counts(StatevectorSampler().run([program], shots=100).result()[0])
        {'D': 100, 'A': 0}
    """
    _require_open(program)
    _require_free(program, name)
    system = _qubits(program, qubits, "qubits")
    spare = None if ancillas is None else _qubits(program, ancillas, "ancillas")
    if spare is not None and set(spare) & set(system):
        raise InvalidInputError("ancillas has a qubit that is measured. List only other qubits.")
    record = _record(measurement)
    size, needed = record.num_system_qubits, record.circuit.num_qubits - record.num_system_qubits
    if len(system) != size:
        raise InvalidInputError(
            f"qubits has {len(system)} entries, but the measurement is for {size} qubits. List "
            "just the qubits that hold the state; ancillas are added for you."
        )
    if spare is not None and len(spare) < needed:
        raise InvalidInputError(
            f"ancillas has {len(spare)} qubits, but the measurement needs {needed}. List that "
            "many, or leave ancillas out to get fresh ones."
        )

    if spare is None and needed:
        _require_free(program, f"{name}_ancilla")
        spare = QuantumRegister(needed, f"{name}_ancilla")
        program.add_register(spare)
    elif spare and needed:
        program.reset(spare[:needed])
    register = ClassicalRegister(record.decoder.num_bits, name)
    # Circuits from older releases have no labels.
    labels = record.labels or tuple(map(str, range(record.decoder.num_outcomes)))
    answer = Answer(register, labels, record.decoder, program.num_clbits)
    program.add_register(register)
    program.compose(record.circuit, [*system, *(spare or [])[:needed]], register, inplace=True)
    # The old dicts stay as they are, because other circuits may share them.
    answers = {**program.metadata.get(KEY, {}), name: answer._stored()}
    program.metadata = {**program.metadata, KEY: answers}
    return answer


def _record(measurement: object) -> MeasurementCircuit:
    if isinstance(measurement, POVM):
        space = measurement._measurement.space
        if space.subsystems is not None and not space.has_amplitudes:
            raise InvalidInputError(
                f"measurement is a POVM {space}, which is too large for a circuit that is right on "
                "every state. Pass the result itself, or a circuit from its to_circuit."
            )
        return measurement._box.record
    if isinstance(measurement, ChannelResult):
        measurement = measurement.detector
    if isinstance(measurement, DiscriminationResult):
        return measurement._circuits.usual_circuit
    if not isinstance(measurement, QuantumCircuit):
        raise InvalidInputError(
            f"measurement is a {type(measurement).__name__}. Pass what solve() returned, a POVM, "
            "or a circuit from to_circuit or tune."
        )
    if not metadata.has_record(measurement):
        raise InvalidInputError(
            "measurement is a circuit without a table of outcomes. Pass one from to_circuit or "
            "tune, or POVM.from_circuit(circuit) for one of your own."
        )
    size = metadata.imported(measurement).num_system_qubits
    record = user_circuits.on_original_qubits(measurement, None, size)
    if record.circuit.num_clbits != record.decoder.num_bits:
        raise InvalidInputError(
            f"measurement has {record.circuit.num_clbits} bits, but its table is for "
            f"{record.decoder.num_bits}. Pass the circuit as to_circuit or tune returned it."
        )
    return record


def _require_open(program: object) -> None:
    """Refuse a program in which fresh qubits and bits would not be what they seem."""
    if not isinstance(program, QuantumCircuit):
        raise InvalidInputError(f"program is a {type(program).__name__}. Pass a QuantumCircuit.")
    if program.layout is not None:
        raise InvalidInputError(
            "program is transpiled already, so its qubits may have moved. Append the measurement "
            "first, and then transpile."
        )
    # Qiskit has no public way to tell that a `with` block is open.
    if any(scope.allow_jumps for scope in getattr(program, "_control_flow_scopes", ())):
        raise InvalidInputError(
            "program is inside a loop, whose next round would find the ancillas and the bits used. "
            "Append a measurement with a name of its own for each round."
        )


def _require_free(program: QuantumCircuit, name: object) -> None:
    """Refuse a name that the program has already, or that a sampler cannot return."""
    is_valid = isinstance(name, str) and name.isidentifier() and not keyword.iskeyword(name)
    if not is_valid or hasattr(DataBin, str(name)):
        raise InvalidInputError(
            f"name is {name!r}, which Qiskit's samplers cannot use for a register. Pass a word "
            "such as 'answer' or 'alice_2'."
        )
    named = [*program.qregs, *program.cregs, *program.iter_vars(), *program.iter_stretches()]
    if name in {each.name for each in named}:
        raise InvalidInputError(
            f"The program already has a register or a variable named {name!r}. Give this "
            "measurement another name, with name=..."
        )


def _qubits(program: QuantumCircuit, given: Qubits, name: str) -> list[Qubit]:
    """The qubits that an argument lists, each once."""
    if isinstance(given, set | frozenset):
        raise InvalidInputError(f"{name} is a set, which has no order. Pass a list.")
    found, own, size = [], set(program.qubits), program.num_qubits
    for item in given if isinstance(given, Iterable) else [given]:
        is_index = isinstance(item, numbers.Integral) and not isinstance(item, bool)
        qubit = program.qubits[item] if is_index and -size <= item < size else item
        if not isinstance(qubit, Qubit) or qubit not in own:
            raise InvalidInputError(
                f"{name} has {item!r}, which is none of the program's {size} qubits. List those "
                "qubits, or their indices."
            )
        found.append(qubit)
    if len(set(found)) < len(found):
        raise InvalidInputError(f"{name} lists a qubit twice. List each qubit once.")
    return found
