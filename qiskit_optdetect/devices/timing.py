"""When each instruction of a compiled circuit runs, and how long each qubit waits in between.

Every instruction starts as late as it can, as in Qiskit's default schedule. A gap becomes a *wait*,
which is one more step of the circuit. So steps can still be reordered to keep a simulation narrow.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

from qiskit import QuantumCircuit
from qiskit.circuit import Delay, Gate, Instruction
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.quantum_info import Operator
from qiskit.utils import apply_prefix

from qiskit_optdetect.core import instructions, scheduling, simulation, tolerances
from qiskit_optdetect.core.simulation import Conditional, Step
from qiskit_optdetect.devices.device import Device

#: Seconds from the end of a measurement until a condition can read it. No device reports this.
FEED_FORWARD = 600e-9
#: The name of a step whose one parameter is the seconds for which its qubit decays.
WAIT = "wait"
#: The steps that do nothing apart from their errors.
NO_GATES = frozenset({WAIT, "delay"})
_STANDARD = frozenset({*get_standard_gate_name_mapping(), "barrier", "if_else", "unitary"})


def native_steps(circuit: QuantumCircuit) -> list[Step]:
    """All steps of a compiled circuit. A vendor's gate keeps its name as a label."""
    if _STANDARD.issuperset(circuit.count_ops()):
        return simulation.steps(circuit, with_idle=True)
    labelled = circuit.copy_empty_like()
    for item in circuit.data:
        if isinstance(item.operation, Gate) and item.name not in _STANDARD:
            item = item.replace(instructions.unitary_gate(Operator(item.operation).data, item.name))
        labelled.append(item, copy=False)
    return simulation.steps(labelled, with_idle=True)


def duration(circuit: QuantumCircuit, device: Device) -> float:
    """The seconds along a compiled circuit's longest path; 0 if the device gives no durations."""
    return _schedule(native_steps(circuit), device)[1]


def with_waits(
    sequence: list[Step], device: Device, kept: Sequence[int] = (), *, in_gaps: bool
) -> list[Step]:
    """The steps without barriers, and with a wait wherever a qubit decays.

    Args:
        kept: The qubits that go on to another circuit, and so wait until the end of this one.
        in_gaps: Whether the gaps count. If not, only delays do, as in a plain run on Aer.
    """
    gaps = list(_gaps(sequence, device, kept)) if in_gaps else [{}] * (len(sequence) + 1)
    result = []
    for step, before in zip(sequence, gaps):
        result += [_wait(qubit, seconds) for qubit, seconds in before.items()]
        operation = step.operation
        if isinstance(operation, Conditional):
            then, otherwise = (
                with_waits(branch, device, step.qubits, in_gaps=in_gaps)
                for branch in (operation.then, operation.otherwise)
            )
            result.append(Step(operation._replace(then=then, otherwise=otherwise), step.qubits))
        elif operation.name == "delay" and not instructions.is_stretched(operation):
            result += [step, _wait(step.qubits[0], _seconds(step, device))]
        elif operation.name not in instructions.IDLE:
            result.append(step)
    return result + [_wait(qubit, seconds) for qubit, seconds in gaps[-1].items()]


def with_delays(
    circuit: QuantumCircuit, device: Device, kept: Sequence[int] = ()
) -> QuantumCircuit:
    """An elementary circuit with a delay in each gap, for a simulator that decays only there."""
    gaps = _gaps(native_steps(circuit), device, kept)
    result = circuit.copy_empty_like()
    for item, before in zip([*circuit.data, None], gaps):
        for qubit, seconds in before.items():
            result.delay(seconds, qubit, unit="s")
        if item is not None:
            result.append(item, copy=False)
    return result


def _wait(qubit: int, seconds: float) -> Step:
    return Step(Instruction(WAIT, 1, 0, [seconds]), [qubit])


def _gaps(sequence: list[Step], device: Device, kept: Sequence[int]) -> Iterator[dict[int, float]]:
    """How long each qubit has waited: before each step, and last for those `kept` to the end."""
    times, total = _schedule(sequence, device)
    free_at: dict[int, float] = defaultdict(float)

    def until(time: float, qubits: Sequence[int]) -> dict[int, float]:
        gaps = {qubit: time - free_at[qubit] for qubit in qubits}
        return {qubit: gap for qubit, gap in gaps.items() if gap > tolerances.INSTANT}

    for step, (start, end) in zip(sequence, times):
        if step.operation.name == "barrier":  # A qubit's wait goes on across it.
            yield {}
        else:
            yield until(start, step.qubits)
            free_at.update(dict.fromkeys(step.qubits, end))
    yield until(total, kept)


def _schedule(sequence: list[Step], device: Device) -> tuple[list[tuple[float, float]], float]:
    """The start and the end of each step, and the end of all."""
    # Times count back from the end until the start is known.
    qubit_needed: dict[int, float] = defaultdict(float)
    bit_needed: dict[int, float] = defaultdict(float)
    bit_read: dict[int, float] = {}
    backwards = []
    for step in reversed(sequence):
        bits = scheduling.bits_of(step)
        end = max([qubit_needed[q] for q in step.qubits] + [bit_needed[b] for b in bits], default=0)
        if step.bit in bit_read:
            end = max(end, bit_read.pop(step.bit) + FEED_FORWARD)
        start = end + _seconds(step, device)
        qubit_needed.update(dict.fromkeys(step.qubits, start))
        bit_needed.update(dict.fromkeys(bits, start))
        if isinstance(step.operation, Conditional) and device.has_durations:
            bit_read.update(dict.fromkeys(bits, start))
        backwards.append((start, end))
    total = max(qubit_needed.values(), default=0.0)
    return [(total - start, total - end) for start, end in reversed(backwards)], total


def _seconds(step: Step, device: Device) -> float:
    """How long a step takes. A condition takes its longer branch, and a stretch shrinks to 0."""
    operation = step.operation
    if isinstance(operation, Conditional):
        return max(_schedule(operation.then, device)[1], _schedule(operation.otherwise, device)[1])
    if operation.name == "delay":
        return delay_seconds(operation, device)
    return device.duration(instructions.device_name(operation), tuple(step.qubits))


def delay_seconds(delay: Instruction, device: Device) -> float:
    """The length of a delay. One that stretches, or counts in an unknown `dt`, has none."""
    if instructions.is_stretched(delay):
        return 0.0
    if delay.unit == "dt":
        return float(delay.duration * device.time_step)
    return float(apply_prefix(delay.duration, delay.unit))


def aligned(delay: Instruction, device: Device) -> Instruction:
    """The nearest delay that the device's clock allows, which is nanoseconds away at most."""
    target = device.target
    if instructions.is_stretched(delay) or not target.dt:
        return delay
    tick = math.lcm(target.pulse_alignment, target.acquire_alignment)
    return Delay(tick * round(delay_seconds(delay, device) / target.dt / tick))
