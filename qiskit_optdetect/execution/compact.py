"""Run a device's circuit on Aer with only the qubits and the errors that it needs.

A fake backend hands Aer the errors of all its qubits, which takes many seconds, and a wide noisy
circuit is then simulated shot by shot. Here each gate is followed by its own error as an
instruction, a qubit that is done with is reset to stand for the next, and parts that share nothing
run apart. The bits have the same distribution, and still come from Aer running the gates.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.circuit import Instruction
from qiskit.primitives import BitArray

from qiskit_optdetect.core import instructions, scheduling, simulation
from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.core.simulation import Conditional, Step
from qiskit_optdetect.devices import runner, timing
from qiskit_optdetect.devices.noise import Noise
from qiskit_optdetect.synthesis.decoding import decoders

if TYPE_CHECKING:
    from qiskit_aer import AerSimulator

MAX_QUBITS = 9  # The most qubits in play, which are held as a density matrix.
# Measurements are moved to the end if at most this many qubits are then in play. One simulation
# then serves all shots.
_MAX_WAITING = 8
_MAX_HELD_BITS = 2**26  # Of all shots of one pub.


class SimulationCost(NamedTuple):
    """What it takes to simulate one preparation with the measurement."""

    #: The most qubits in play.
    width: int
    gates: int
    is_shot_by_shot: bool

    def shots_per_pub(self, shots: Array, wanted: int, num_bits: int) -> int:
        """The shots for each pub, if the dearest pub has this cost. It replaces `Runner.plan`."""
        shots_per_pub = min(wanted, runner.SIMULATED_SHOTS, _MAX_HELD_BITS // num_bits)
        passes = shots_per_pub if self.is_shot_by_shot else 1
        num_pubs = int((-(-shots // shots_per_pub)).sum())
        work = passes * (4**self.width + runner.GATE_OVERHEAD)
        runner.require_time(num_pubs, self.gates, self.width, work)
        return shots_per_pub


@dataclass(frozen=True)
class CompactAer:
    """A compiled measurement under some noise."""

    noise: Noise | None
    #: The physical qubits of the states, in their order.
    system: Sequence[int]
    measurement: list[Step]
    num_bits: int
    #: Aer's circuits for the latest preparation, under its `id`. Its pubs come in a row, so older
    #: ones are not needed.
    _latest: dict[int, list["_Part"]] = field(default_factory=dict)

    def cost(self, preparation: QuantumCircuit) -> SimulationCost:
        """What a run with that preparation takes, found without building Aer's circuits."""
        parts = self._sequences(preparation)
        width = max(map(scheduling.most_in_play, parts))
        return SimulationCost(width, sum(map(len, parts)), any(map(_is_shot_by_shot, parts)))

    def run(
        self, preparation: QuantumCircuit, shots: int, rng: np.random.Generator
    ) -> tuple[BitArray, list[str]]:
        """The shots, and the ids of Aer's jobs."""
        if id(preparation) not in self._latest:
            self._latest.clear()
            parts = [_Part(sequence, self.noise) for sequence in self._sequences(preparation)]
            self._latest[id(preparation)] = parts
        parts = self._latest[id(preparation)]
        # Shot by shot, the random streams of the circuits in one job would overlap.
        is_apart = any(part.is_shot_by_shot for part in parts)
        bits = np.zeros((shots, self.num_bits), bool)
        job_ids = []
        for batch in [[part] for part in parts] if is_apart else [parts]:
            circuits = [part.circuit for part in batch]
            job = _simulator().run(circuits, shots=shots, seed_simulator=int(rng.integers(2**31)))
            job_ids.append(str(job.job_id()))
            result = job.result()
            for index, part in enumerate(batch):
                counts = result.data(index)["counts"]
                rows = decoders.bits_of_values([int(key, 16) for key in counts], len(part.bits))
                # Counts have no order, and a random one keeps the parts independent.
                order = rng.permutation(np.arange(len(rows)).repeat(list(counts.values())))
                bits[:, part.bits] = rows[order]
        return BitArray.from_bool_array(bits, order="little"), job_ids

    def _sequences(self, preparation: QuantumCircuit) -> list[list[Step]]:
        whole = steps_under(self.noise, preparation, self.system) + self.measurement
        parts = scheduling.independent_parts(scheduling.along_qubits(whole, self.system))
        return [_with_measurements_last(part) for part in parts]


def steps_under(
    noise: Noise | None, circuit: QuantumCircuit, kept: Sequence[int] = ()
) -> list[Step]:
    """A compiled circuit's steps, with its waits if there is noise. See `Noise.steps`."""
    return simulation.steps(circuit) if noise is None else noise.steps(circuit, kept)


@cache
def _simulator() -> "AerSimulator":
    from qiskit_aer import AerSimulator

    return AerSimulator(method="density_matrix", fusion_threshold=1, fusion_max_qubit=2)


@cache
def _known_gates() -> frozenset[str]:
    return frozenset(_simulator().target.operation_names)


def _with_measurements_last(sequence: list[Step]) -> list[Step]:
    """Move the final measurements to the end, unless that keeps too many qubits in play."""
    rest, final = simulation.final_measurements(sequence)
    last = scheduling.last_steps(sequence)
    waiting = rest + [sequence[last[qubit]] for qubit in final]
    allowed = max(_MAX_WAITING, scheduling.most_in_play(sequence))
    return waiting if scheduling.most_in_play(waiting) <= allowed else sequence


def _is_shot_by_shot(sequence: list[Step]) -> bool:
    is_measurement = [step.bit >= 0 for step in sequence]
    has_conditions = any(isinstance(step.operation, Conditional) for step in sequence)
    return has_conditions or is_measurement != sorted(is_measurement)


class _Part:
    """Aer's circuit for one part that shares no qubit and no bit with the others.

    A *slot* is a qubit of that circuit. Each physical qubit gets a slot while it is in play.
    """

    def __init__(self, sequence: list[Step], noise: Noise | None) -> None:
        self._noise = noise
        #: The register's bit for each of its own.
        self.bits = sorted(set().union(*map(scheduling.bits_of, sequence)))
        self.is_shot_by_shot = _is_shot_by_shot(sequence)
        last = scheduling.last_steps(sequence)
        endings = {last[qubit] for qubit in last if sequence[last[qubit]].bit >= 0}
        all_steps = simulation.flattened(sequence)
        has_reread_qubit = sum(step.bit >= 0 for step in all_steps) > len(endings)
        width = scheduling.most_in_play(sequence)
        self.circuit = QuantumCircuit(width + has_reread_qubit, len(self.bits))
        self._spare_slot = width
        self._slots: dict[int, int] = {}

        fresh, used = list(range(width)), list[int]()
        final_slots = []
        for time, step in enumerate(sequence):
            for qubit in step.qubits:
                if qubit not in self._slots:
                    self._slots[qubit] = fresh.pop() if fresh else self._reset(used.pop())
            if time in endings:
                self._append_readout_error(step, self._slots[step.qubits[0]], is_last=True)
                final_slots.append((self._slots[step.qubits[0]], self.bits.index(step.bit)))
            else:
                self._append(step)
            while self.is_shot_by_shot and final_slots:
                self.circuit.measure(*final_slots.pop())
            used += [self._slots.pop(qubit) for qubit in step.qubits if last[qubit] == time]
        for slot, bit in final_slots:  # After all errors, so that Aer samples them in one pass.
            self.circuit.measure(slot, bit)

    def _reset(self, slot: int) -> int:
        self.circuit.reset(slot)
        return slot

    def _append(self, step: Step) -> None:
        operation = step.operation
        slots = [self._slots[qubit] for qubit in step.qubits]
        if isinstance(operation, Conditional):
            self._append_conditional(operation)
        elif step.bit >= 0:
            # The qubit goes on, so the readout error must hit only a copy of its value.
            self._append_readout_error(step, slots[0], is_last=False)
            self.circuit.measure(self._spare_slot, self.bits.index(step.bit))
            self._reset(self._spare_slot)
        else:
            if operation.name not in timing.NO_GATES:
                is_known = operation.name in _known_gates()
                gate = operation if is_known else instructions.unitary_gate(operation.to_matrix())
                self.circuit.append(gate, slots, copy=False)
            if self._noise is not None:
                self._append_channel(self._noise.superoperator(operation, step.qubits), slots)

    def _append_readout_error(self, step: Step, slot: int, *, is_last: bool) -> None:
        noise = self._noise
        if noise is not None:
            self._append_channel(noise.superoperator(step.operation, step.qubits), [slot])
        if not is_last:
            self.circuit.cx(slot, self._spare_slot)
            slot = self._spare_slot
        if noise is not None:
            flips = np.zeros((4, 4))
            # It acts on the diagonal of the state.
            flips[::3, ::3] = noise.readout(step.qubits[0], step.operation).T
            self._append_channel(flips, [slot])

    def _append_channel(self, superoperator: Array | None, slots: list[int]) -> None:
        if superoperator is not None:
            channel = Instruction("superop", len(slots), 0, [superoperator.astype(complex)])
            self.circuit.append(channel, slots, copy=False)

    def _append_conditional(self, test: Conditional) -> None:
        read = [bit for bit in self.bits if test.mask >> bit & 1]
        clbits = [self.circuit.clbits[self.bits.index(bit)] for bit in read]
        value = sum((test.value >> bit & 1) << place for place, bit in enumerate(read))
        subject = clbits[0]
        if len(read) > 1:
            subject = next((each for each in self.circuit.cregs if list(each) == clbits), None)
        if subject is None:
            subject = ClassicalRegister(bits=clbits)
            self.circuit.add_register(subject)
        with self.circuit.if_test((subject, value)) as otherwise:
            for step in test.then:
                self._append(step)
        if test.otherwise:
            with otherwise:
                for step in test.otherwise:
                    self._append(step)
