"""The MPS that a circuit prepares, with a rigorous bound on what truncation drops.

The state is kept in mixed-canonical form: the tensors left of one *centre* are left-canonical, and
those right of it right-canonical. A gate on several qubits is split into a matrix-product operator
(MPO), whose bond is carried across the qubits between, so that no qubit is swapped. A pass of QR
decompositions over those qubits restores the canonical form, and a pass of SVDs on the way back
cuts each bond.

There the singular values are Schmidt values, so a cut moves the state by exactly the norm of what
it drops. Gates keep norms, and the sum of those norms therefore bounds the distance from the true
state. See "Matrix-product states" in docs/explanation/mathematics.md.
"""

from functools import lru_cache

import numpy as np

from qiskit_optdetect.core import simulation, tolerances
from qiskit_optdetect.core.linalg import Array, disentangling_turn, qr, svd
from qiskit_optdetect.core.simulation import Conditional, Step
from qiskit_optdetect.mps.states import absorbed

#: The largest bond of one state.
MAX_BOND = 64
_MAX_WORK = 2**33  # The limit on m·n·min(m, n), summed over all SVDs. It allows about 20 seconds.
_WORK_PER_CALL = 2**13  # The overhead of a small SVD, in the same unit.
_MAX_GATE_QUBITS = 10  # Splitting the matrix of a wider gate takes seconds and gains nothing.


class NoMPSError(Exception):
    """A circuit's state cannot be kept as an MPS. The arguments are the cause and the remedy."""


def prepared(sequence: list[Step], num_qubits: int, bond_limit: int) -> tuple[list[Array], float]:
    """The state that elementary gates, resets and initialisations make from 0.

    Returns:
        Its right-canonical MPS, and a bound on the norm of what that lacks.

    Raises:
        NoMPSError: The state is mixed, or too entangled for `bond_limit`.
    """
    state = _CanonicalMPS(num_qubits, bond_limit)
    for operation, qubits, _ in sequence:
        assert not isinstance(operation, Conditional)
        if operation.name == "reset":
            state.reset(qubits[0])
        elif operation.name == "initialize":
            state.initialize(simulation.initial_ket(operation), qubits)
        elif operation.name == "PauliEvolution" or len(qubits) > _MAX_GATE_QUBITS:
            raise NoMPSError(
                f"its gate {operation.name!r} on {len(qubits)} qubits is no product of small ones",
                "Write it in gates on few qubits. For an evolution, circuit.decompose() gives "
                "the product formula, which is what a device runs.",
            )
        else:
            state.apply(operation.to_matrix(), qubits)
    state.move_centre(0)
    return state.tensors, state.dropped


class _CanonicalMPS:
    """A state in mixed-canonical form, which starts with every qubit in 0."""

    def __init__(self, num_qubits: int, bond_limit: int) -> None:
        self.tensors: list[Array] = [np.eye(2, 1, dtype=complex)[None]] * num_qubits
        #: A bound on the distance from the true state.
        self.dropped = 0.0
        self._centre = 0
        self._bond_limit = bond_limit
        self._work = 0

    def apply(self, unitary: Array, qubits: list[int]) -> None:
        """Apply a gate. As in Qiskit, `qubits[0]` is the lowest bit of the matrix's indices."""
        if len(qubits) == 1:  # That keeps every canonical form.
            self.tensors[qubits[0]] = unitary @ self.tensors[qubits[0]]
            return
        order = tuple(sorted(range(len(qubits)), key=qubits.__getitem__))
        self._apply_mpo(*_gate_mpo(unitary.astype(complex).tobytes(), order), sorted(qubits))

    def initialize(self, ket: Array, qubits: list[int]) -> None:
        """Apply |ket⟩⟨0| to qubits that are in 0."""
        axes = len(qubits) - 1 - np.argsort(qubits)
        tensors, dropped = _split(ket.reshape((2,) * len(qubits)).transpose(axes))
        self._apply_mpo(
            [tensor[:, :, None, :] * np.eye(2, 1) for tensor in tensors], dropped, sorted(qubits)
        )

    def reset(self, qubit: int) -> None:
        """Turn to 0 a qubit that is not entangled."""
        self.move_centre(qubit)
        tensor = self.tensors[qubit]
        turn, rest = disentangling_turn(tensor.swapaxes(0, 1).reshape(2, -1))
        if rest > tolerances.ROUNDING:
            raise NoMPSError(
                f"the reset of qubit {qubit}, which is entangled, leaves a mixed state",
                "Uncompute that qubit first, or keep it as a part of the state.",
            )
        self.tensors[qubit] = np.diag([1, 0]) @ turn @ tensor
        self.dropped += rest

    def move_centre(self, site: int) -> None:
        """Bring the centre to `site`. A bond of size 1 can be crossed without a decomposition."""
        tensors = self.tensors
        for here in range(self._centre, site):
            if tensors[here].shape[2] > 1:
                self._shift_right(here)
        for here in range(self._centre, site, -1):
            if len(tensors[here]) > 1:
                isometry, triangle = qr(tensors[here].reshape(len(tensors[here]), -1).T)
                tensors[here] = isometry.T.reshape(len(triangle), 2, -1)
                tensors[here - 1] = tensors[here - 1] @ triangle.T
        self._centre = site

    def _apply_mpo(self, mpo: list[Array], dropped: float, qubits: list[int]) -> None:
        """Apply tensors W[left bond, out, in, right bond] to ascending `qubits`."""
        first, last = qubits[0], qubits[-1]
        self.move_centre(min(max(self._centre, first), last))
        operators = dict(zip(qubits, mpo))
        # This is the triangular factor from the previous site, as new bond by MPO bond by old bond.
        carried = np.eye(len(self.tensors[first]))[:, None, :]
        for site in range(first, last + 1):
            tensor = self.tensors[site]
            left, operator_bond, old_bond = carried.shape
            right = tensor.shape[2]
            self._spend(2 * left, 4 * right if site in operators else operator_bond * right)
            merged = carried.reshape(-1, old_bond) @ tensor.reshape(old_bond, -1)
            merged = merged.reshape(left, operator_bond, 2, right)
            if site in operators:
                operator = operators[site].transpose(1, 3, 0, 2).reshape(-1, 2 * operator_bond)
                merged = operator @ merged.reshape(left, -1, right)
            else:
                merged = merged.swapaxes(1, 2)
            if site == last:
                self.tensors[site] = merged.reshape(left, 2, right)
            else:
                isometry, triangle = qr(merged.reshape(2 * left, -1))
                self.tensors[site] = isometry.reshape(left, 2, -1)
                carried = triangle.reshape(len(triangle), -1, right)
        self.dropped += dropped
        for site in range(last, first, -1):
            self._cut_left_bond(site)
        self._centre = first

    def _shift_right(self, site: int) -> None:
        tensor = self.tensors[site]
        isometry, triangle = qr(tensor.reshape(-1, tensor.shape[2]))
        self.tensors[site] = isometry.reshape(len(tensor), 2, -1)
        following = absorbed(triangle, self.tensors[site + 1])
        self.tensors[site + 1] = following.reshape(len(triangle), 2, -1)

    def _cut_left_bond(self, site: int) -> None:
        """Move the centre from `site` to the left, and drop negligible Schmidt values."""
        tensor = self.tensors[site]
        left, values, right = svd(tensor.reshape(len(tensor), -1))
        needed = int(np.count_nonzero(values > tolerances.SPAN))
        bond = min(needed, self._bond_limit)
        if bond < len(values):
            self.dropped += float(values[bond:] @ values[bond:]) ** 0.5
        if needed > bond and self.dropped > tolerances.MPS_TRUNCATION:
            raise NoMPSError(
                f"its bond dimension reaches {needed} (the limit is {self._bond_limit})",
                _LESS_ENTANGLEMENT,
            )
        self.tensors[site] = right[:bond].reshape(bond, 2, -1)
        self.tensors[site - 1] = self.tensors[site - 1] @ (left[:, :bond] * values[:bond])

    def _spend(self, height: int, width: int) -> None:
        """Count the work of decomposing a matrix of that size."""
        self._work += _WORK_PER_CALL + height * width * min(height, width)
        if self._work > _MAX_WORK:
            raise NoMPSError("its gates take too long at its bond dimension", _LESS_ENTANGLEMENT)


_LESS_ENTANGLEMENT = (
    "Use a shallower circuit, number the qubits so that gates join neighbours, or pass overlaps "
    "to Ensemble.from_gram."
)


@lru_cache(maxsize=16)  # Circuits repeat a few gates very often.
def _gate_mpo(unitary: bytes, order: tuple[int, ...]) -> tuple[list[Array], float]:
    """The MPO of a gate whose qubits are taken in that `order`, and the norm of what it lacks."""
    count = len(order)
    axes = [axis for place in order for axis in (count - 1 - place, 2 * count - 1 - place)]
    paired = np.frombuffer(unitary, complex).reshape((2,) * (2 * count)).transpose(axes)
    tensors, dropped = _split(paired.reshape((4,) * count))
    return [tensor.reshape(len(tensor), 2, 2, -1) for tensor in tensors], dropped


def _split(array: Array) -> tuple[list[Array], float]:
    """A tensor [left bond, axis, right bond] for each axis of `array`, and the norm dropped."""
    tensors = []
    dropped = 0.0
    rest = array.reshape(1, -1)
    for size in array.shape[:-1]:
        left, values, right = svd(rest.reshape(len(rest) * size, -1))
        bond = int(np.count_nonzero(values > tolerances.SPAN))
        dropped += float(np.linalg.norm(values[bond:]))
        tensors.append(left[:, :bond].reshape(len(rest), size, bond))
        rest = values[:bond, None] * right[:bond]
    return [*tensors, rest[:, :, None]], dropped
