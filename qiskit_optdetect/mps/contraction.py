"""What a circuit measures on an MPS, computed from its gates while only a few qubits are held.

The gates are reordered to reach for each further qubit as late as possible. A qubit joins a
*window* when a gate first needs it, and is traced out after its last one. Each branch of the window
is an array K[held qubits, Kraus operator, bond], as in `core.simulation`.
"""

from collections.abc import Callable, Mapping

import numpy as np
from qiskit import QuantumCircuit

from qiskit_optdetect.core import simulation
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.core.scheduling import along_qubits, renumbered
from qiskit_optdetect.core.simulation import Step
from qiskit_optdetect.core.window import TooWideError, Window
from qiskit_optdetect.mps.states import MPS

_MAX_ENTRIES = 2**22
_MAX_BRANCHES = 2**10


def measured(
    circuit: QuantumCircuit, mps: MPS, table: Array, flips: Mapping[int, int], count: int
) -> Factors:
    """The operators that `circuit` measures, on the last bond of the left-canonical `mps`.

    Qubits beyond those of `mps` start in 0. `table` and `flips` are those of a `TableDecoder`.

    Raises:
        TooWideError: Too many qubits or branches are needed at once.
    """
    sequence = along_qubits(simulation.steps(circuit), range(len(mps)))
    window = _MPSWindow(mps, used={qubit for step in sequence for qubit in step.qubits})
    window.follow(sequence, flips)
    window.take_in(len(mps) - 1)  # This traces out the last qubits, if no gate has needed them.

    blocks = {index: state[0] for (_, index), state in window.branches.items()}
    outcomes = np.repeat(table[list(blocks)], [len(block) for block in blocks.values()])
    return Factors.from_rows(np.concatenate(list(blocks.values())), outcomes, count)


class _MPSWindow(Window):
    """The qubits that are in play, joined to the bond of those that are still to come."""

    def __init__(self, mps: MPS, used: set[int]) -> None:
        """Start before the first qubit of `mps`. The circuit acts only on the qubits `used`."""
        super().__init__()
        self._mps, self._used = mps, used
        #: How many qubits of the MPS have joined so far.
        self._taken = 0
        #: The key is the value of the bits that are still needed, and the index from the others.
        self.branches: dict[tuple[int, int], Array] = {(0, 0): np.ones((1, 1, 1), complex)}

    def take_in(self, qubit: int) -> None:
        if qubit >= len(self._mps):  # It is an ancilla, which starts in 0.
            self._grow(qubit, lambda state: [state, np.zeros_like(state)])
            return
        # An MPS gives up its qubits only in their order.
        for earlier in range(self._taken, qubit + 1):
            self._grow(earlier, self._with_next_qubit)
            self._taken += 1
            if earlier not in self._used:
                self.trace_out(earlier)

    def _with_next_qubit(self, state: Array) -> list[Array]:
        tensor = self._mps[self._taken]
        return [state @ tensor[:, 0], state @ tensor[:, 1]]

    def _grow(self, qubit: int, halves: Callable[[Array], list[Array]]) -> None:
        """Add a qubit. `halves` gives a branch's amplitudes for that qubit's values 0 and 1."""
        entries = sum(state.size for state in self.branches.values())
        if entries > _MAX_ENTRIES or len(self.branches) > _MAX_BRANCHES:
            raise TooWideError
        self.branches = {key: np.concatenate(halves(state)) for key, state in self.branches.items()}
        self.held.append(qubit)

    def apply(self, step: Step) -> None:
        on_window = renumbered([step], {qubit: place for place, qubit in enumerate(self.held)})
        results = []
        for (register, index), state in self.branches.items():
            after = simulation.walk(
                on_window, {register: state}, simulation.ideal, simulation.merged_kraus
            )
            results += [((bits, index), part) for bits, part in after.items()]
        self._merge(results)

    def move_into_index(self, bit: int, flips: int) -> None:
        results = []
        for (register, index), state in self.branches.items():
            new_index = index ^ flips if register >> bit & 1 else index
            results.append(((simulation.with_bit(register, bit, 0), new_index), state))
        self._merge(results)

    def trace_out(self, qubit: int) -> None:
        # The qubit's two values become further Kraus operators.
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
