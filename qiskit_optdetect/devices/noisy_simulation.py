"""Exact probabilities under noise, with no sampling.

Only the density matrix of the qubits that are in play is held, as `core.window` describes. So a
chain circuit of any width needs only a few.

The matrix is kept as a vector. The qubit in place p has its row index in bit 2p of that vector's
index, and its column index in bit 2p + 1. A channel is then a matrix on those bits, as in Qiskit's
`SuperOp`.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np
from qiskit import QuantumCircuit

from qiskit_optdetect.core import scheduling, simulation
from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.core.simulation import Conditional, Step
from qiskit_optdetect.core.window import TooWideError, Window
from qiskit_optdetect.devices import timing
from qiskit_optdetect.devices.inputs import Input
from qiskit_optdetect.devices.noise import Noise

# The most qubits in play. With more, following a density matrix through every gate takes minutes.
MAX_QUBITS = 7
_MAX_ENTRIES = 2**24
_RESET = np.array([[1, 0, 0, 1], [0] * 4, [0] * 4, [0] * 4])


class NoisySimulation:
    """States as they are prepared on a device, ready for any measurement."""

    def __init__(
        self, noise: Noise, layout: Sequence[int], num_system_qubits: int, inputs: list[Input]
    ) -> None:
        """Nothing is simulated until a measurement is given."""
        self._noise = noise
        self._layout = layout
        self._system = layout[:num_system_qubits]
        self._inputs = inputs
        self._num_states = 1 + max(each.state for each in inputs)

    def index_probabilities(
        self, measurement: QuantumCircuit, flips: Mapping[int, int], num_indices: int
    ) -> Array | None:
        """Each state's chance of each index of a table; None if too many qubits are in play."""
        sequence = self._noise.steps(measurement)
        probabilities = np.zeros((self._num_states, num_indices))
        if len(self._layout) <= MAX_QUBITS:  # Then the states pass each measurement together.
            window = _NoisyWindow(self._noise, self._layout, self._prepared)
            found = window.run(sequence, flips)
            probabilities[:, window.indices] = found
            return probabilities
        for each in self._inputs:
            whole = self._steps(each.preparation) + sequence
            whole = scheduling.along_qubits(whole, self._system)
            if scheduling.most_in_play(whole) > MAX_QUBITS:
                return None
            window = _NoisyWindow(self._noise)
            try:
                (found,) = window.run(whole, flips)
            except TooWideError:
                return None
            probabilities[each.state, window.indices] += each.weight * found
        return probabilities

    def chances_of_one(self, measurement: QuantumCircuit) -> Array:
        """The chance that each bit is 1, as bits by states, if no gate joins two qubits."""
        sequence = self._noise.steps(measurement)

        def after(preparation: QuantumCircuit) -> Array:
            ones = np.zeros(measurement.num_clbits)
            for part in scheduling.independent_parts(self._steps(preparation) + sequence):
                bit = part[-1].bit
                ones[bit] = _NoisyWindow(self._noise).run(part, {bit: 1})[0, 1]
            return ones

        columns = []
        for each in self._inputs:
            ones = after(each.preparation)
            if each.second is not None:
                ones += each.second.chances * (after(each.second.preparation) - ones)
            columns.append(ones)
        return np.array(columns).T.clip(0, 1)

    def _steps(self, preparation: QuantumCircuit) -> list[Step]:
        """The steps of a preparation, in which each qubit waits until the whole state is ready."""
        return self._noise.steps(preparation, kept=self._system)

    @cached_property
    def _prepared(self) -> Array:
        """The density matrices, as entries by states by 1."""
        vacuum = np.eye(4 ** len(self._layout), 1, dtype=complex)[..., None]
        mixtures = np.zeros((len(vacuum), self._num_states, 1), complex)
        for each in self._inputs:
            window = _NoisyWindow(self._noise, self._layout, vacuum)
            for step in self._steps(each.preparation):
                window.apply(step)
            mixtures[:, each.state] += each.weight * window.branches[0][:, 0]
        return mixtures


class _NoisyWindow(Window):
    """The density matrix of the qubits in play, for each value of the bits that are still needed.

    Each is an array of matrix entries by states by values of the index.
    """

    def __init__(self, noise: Noise, held: Sequence[int] = (), start: Array | None = None) -> None:
        super().__init__(held)
        self._noise = noise
        self.branches = {0: np.ones((1, 1, 1), complex) if start is None else start}
        #: The values of the index that the last axis stands for.
        self.indices: Array = np.zeros(1, int)

    def run(self, sequence: list[Step], flips: Mapping[int, int]) -> Array:
        """The probabilities after `sequence`, as states by `indices`. See `TableDecoder.flips`."""
        self.follow(sequence, flips)
        probabilities: Array = np.maximum(self.branches[0][0].real, 0)
        return probabilities

    def apply(self, step: Step) -> None:
        self.branches = simulation.walk([step], self.branches, self._act, np.add)

    def take_in(self, qubit: int) -> None:
        if 4 * sum(state.size for state in self.branches.values()) > _MAX_ENTRIES:
            raise TooWideError
        self.held.append(qubit)
        for register, state in self.branches.items():
            self.branches[register] = np.concatenate([state, *[np.zeros_like(state)] * 3])

    def trace_out(self, qubit: int) -> None:
        place = self.held.index(qubit)
        self.held.remove(qubit)
        for register, state in self.branches.items():
            quarters = state.reshape(-1, 4, 4**place, *state.shape[1:])
            traced = quarters[:, 0] + quarters[:, 3]
            self.branches[register] = traced.reshape(-1, *state.shape[1:])

    def move_into_index(self, bit: int, flips: int) -> None:
        indices = np.union1d(self.indices, self.indices ^ flips)
        folded: dict[int, Array] = {}
        for register, state in self.branches.items():
            moved = self.indices ^ flips if register >> bit & 1 else self.indices
            rest = simulation.with_bit(register, bit, 0)
            if rest not in folded:
                folded[rest] = np.zeros((*state.shape[:2], len(indices)), complex)
            folded[rest][..., np.searchsorted(indices, moved)] += state
        self.branches, self.indices = folded, indices

    def _act(self, step: Step, register: int, state: Array) -> Iterator[tuple[int, Array]]:
        operation, qubits, bit = step
        assert not isinstance(operation, Conditional)
        error = self._noise.superoperator(operation, qubits)
        if bit >= 0:
            state = self._through(error, qubits, state)
            readout = self._noise.readout(qubits[0], operation)
            for result, (from_zero, from_one) in enumerate(readout.T):
                collapsed = self._through(np.diag([from_zero, 0, 0, from_one]), qubits, state)
                yield simulation.with_bit(register, bit, result), collapsed
            return
        if operation.name in timing.NO_GATES:
            yield register, self._through(error, qubits, state)
            return
        channel = _RESET
        if operation.name != "reset":
            is_noise = operation.name == "kraus"
            kraus = np.array(operation.params if is_noise else [operation.to_matrix()])
            channel = np.einsum("kab,kcd->acbd", kraus.conj(), kraus).reshape(kraus[0].size, -1)
        yield register, self._through(channel if error is None else error @ channel, qubits, state)

    def _through(self, channel: Array | None, qubits: list[int], state: Array) -> Array:
        if channel is None:
            return state
        rows = [2 * self.held.index(qubit) for qubit in qubits]
        if len(rows) == 1:  # Its two bits are neighbours, so nothing has to be moved.
            result: Array = channel @ state.reshape(-1, 4, state[0].size << rows[0])
            return result.reshape(state.shape)
        return simulation.applied(channel, rows + [row + 1 for row in rows], state)
