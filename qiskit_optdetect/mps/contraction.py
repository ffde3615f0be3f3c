"""What a circuit measures on an MPS, computed from its gates while only a few qubits are held.

The gates are reordered to reach for each further qubit as late as possible. A qubit joins a
*window* when a gate first needs it, and is traced out after its last one. Each branch of the window
is an array K[held qubits, Kraus operator, bond], as in `core.simulation`.
"""

from collections.abc import Mapping

import numpy as np
from qiskit import QuantumCircuit

from qiskit_optdetect.core import simulation
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.core.scheduling import along_qubits, bits_of, last_steps, renumbered
from qiskit_optdetect.core.simulation import Step
from qiskit_optdetect.mps.states import MPS

_MAX_ENTRIES = 2**22
_MAX_BRANCHES = 2**10


class TooWideError(Exception):
    """The circuit does not run along the MPS, so too many qubits are in play at once."""


def measured(
    circuit: QuantumCircuit, mps: MPS, table: Array, flips: Mapping[int, int], count: int
) -> Factors:
    """The operators that `circuit` measures, on the last bond of `mps`.

    Args:
        circuit: Its first qubits are those of `mps`, and any others start in 0.
        mps: Left-canonical.
        table: The outcome for each index.
        flips: For each classical bit, the bits of that index that it flips when it is 1.
        count: The number of outcomes.

    Raises:
        TooWideError: Too many qubits or branches are needed at once.
    """
    sequence = along_qubits(simulation.steps(circuit), range(len(mps)))
    last_of_qubit = last_steps(sequence)
    last_of_bit = {bit: time for time, step in enumerate(sequence) for bit in bits_of(step)}
    window = _Window(mps)
    for time, step in enumerate(sequence):
        for qubit in step.qubits:
            while qubit not in window.held:
                new = window.take(qubit)
                if new not in last_of_qubit:
                    window.trace_out(new)
        window.apply(step)
        for bit in bits_of(step):
            if last_of_bit[bit] == time:
                window.fold(bit, flips.get(bit, 0))
        for qubit in step.qubits:
            if last_of_qubit[qubit] == time:
                window.trace_out(qubit)
    while window.taken < len(mps):
        window.trace_out(window.take(window.taken))

    blocks = {index: state[0] for (_, index), state in window.branches.items()}
    outcomes = np.repeat(table[list(blocks)], [len(block) for block in blocks.values()])
    return Factors.from_rows(np.concatenate(list(blocks.values())), outcomes, count)


class _Window:
    """The qubits that are in play, joined to the bond of those that are still to come."""

    def __init__(self, mps: MPS) -> None:
        self.mps = mps
        #: How many qubits of the MPS have joined so far.
        self.taken = 0
        self.held: list[int] = []
        #: By the bits that are still needed, and by the table's index that the others have made.
        self.branches: dict[tuple[int, int], Array] = {(0, 0): np.ones((1, 1, 1), complex)}

    def take(self, wanted: int) -> int:
        """Take in the ancilla `wanted`, or else the next qubit of the MPS. Returns which."""
        entries = sum(state.size for state in self.branches.values())
        if entries > _MAX_ENTRIES or len(self.branches) > _MAX_BRANCHES:
            raise TooWideError
        if wanted >= len(self.mps):
            for key, state in self.branches.items():
                self.branches[key] = np.concatenate([state, np.zeros_like(state)])
        else:
            wanted = self.taken
            tensor = self.mps[wanted]
            for key, state in self.branches.items():
                self.branches[key] = np.concatenate([state @ tensor[:, 0], state @ tensor[:, 1]])
            self.taken += 1
        self.held.append(wanted)
        return wanted

    def apply(self, step: Step) -> None:
        """Apply a step whose qubits are all held."""
        local = renumbered([step], {qubit: place for place, qubit in enumerate(self.held)})
        results = []
        for (register, index), state in self.branches.items():
            after = simulation.walk(
                local, {register: state}, simulation.ideal, simulation.merged_kraus
            )
            results += [((bits, index), part) for bits, part in after.items()]
        self._merge(results)

    def fold(self, bit: int, flips: int) -> None:
        """Move a bit that nothing reads any more into the table's index."""
        results = []
        for (register, index), state in self.branches.items():
            new_index = index ^ flips if register >> bit & 1 else index
            results.append(((simulation.with_bit(register, bit, 0), new_index), state))
        self._merge(results)

    def trace_out(self, qubit: int) -> None:
        """Let go of a qubit: its two values become further Kraus operators."""
        place = self.held.index(qubit)
        self.held.remove(qubit)
        for key, state in self.branches.items():
            height, count, bond = state.shape
            halves = state.reshape(-1, 2, 2**place, count, bond).swapaxes(1, 2)
            self.branches[key] = simulation.thinned_kraus(halves.reshape(height // 2, -1, bond))

    def _merge(self, results: list[tuple[tuple[int, int], Array]]) -> None:
        self.branches = {}
        for key, state in results:
            if key in self.branches:
                state = simulation.merged_kraus(self.branches[key], state)
            self.branches[key] = state
