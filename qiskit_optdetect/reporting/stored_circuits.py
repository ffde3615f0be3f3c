"""The user's own circuits inside a saved result, as QPY."""

import io

import numpy as np
from qiskit import QuantumCircuit, qpy
from qiskit.circuit import Delay, Instruction
from qiskit.exceptions import QiskitError

from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.exceptions import warn
from qiskit_optdetect.inputs.circuits import without_bits

_WITHOUT_CIRCUITS = "A loaded result does the same with circuits of its own."
# QPY reads every delay back in units of dt. So others are stored under a name with their unit.
_TIMED = "delay_in_"


def stored(circuits: tuple[QuantumCircuit | None, ...], key: str) -> dict[str, Array]:
    """The arrays for the elementary circuit of each state or channel that has one."""
    given = {index: circuit for index, circuit in enumerate(circuits) if circuit is not None}
    if not given:
        return {}
    buffer = io.BytesIO()
    try:
        qpy.dump([_with_units_in_names(circuit) for circuit in given.values()], buffer)
    except (QiskitError, TypeError, ValueError) as error:
        warn(f"The given circuits cannot be saved ({error}). {_WITHOUT_CIRCUITS}")
        return {}
    return {
        f"{key}_owners": np.array(list(given)),
        f"{key}_qpy": np.frombuffer(buffer.getvalue(), np.uint8),
    }


def restored(arrays: dict[str, Array], count: int, key: str) -> tuple[QuantumCircuit | None, ...]:
    """The circuits that `stored` wrote for `count` states or channels."""
    if f"{key}_qpy" not in arrays:
        return ()
    try:
        loaded = qpy.load(io.BytesIO(arrays[f"{key}_qpy"].tobytes()))
    except QiskitError as error:
        warn(f"This Qiskit cannot read the saved circuits ({error}). {_WITHOUT_CIRCUITS}")
        return ()
    circuits = [without_bits(_with_delays(circuit)) for circuit in loaded]
    circuit_of = dict(zip(arrays[f"{key}_owners"].tolist(), circuits))
    return tuple(circuit_of.get(index) for index in range(count))


def _with_units_in_names(circuit: QuantumCircuit) -> QuantumCircuit:
    result = circuit.copy_empty_like()
    for item in circuit.data:
        if item.name == "delay" and item.operation.unit not in ("dt", "expr"):
            item = item.replace(Instruction(_TIMED + item.operation.unit, 1, 0, item.params))
        result.append(item, copy=False)
    return result


def _with_delays(circuit: QuantumCircuit) -> QuantumCircuit:
    result = circuit.copy_empty_like()
    for item in circuit.data:
        if item.name.startswith(_TIMED):
            item = item.replace(Delay(item.params[0], item.name.removeprefix(_TIMED)))
        result.append(item, copy=False)
    return result
