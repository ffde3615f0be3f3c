"""The checked content of an ensemble."""

import math
from dataclasses import dataclass, replace

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import DensityMatrix, Statevector

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.composite import TensorPower
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.limits import COMPLEX_BYTES, require_memory
from qiskit_optdetect.core.linalg import Array, dagger, is_non_negative, root_rows, thin_rows
from qiskit_optdetect.model import chernoff, copies, tensor_powers
from qiskit_optdetect.model.blocks import Blocks
from qiskit_optdetect.model.spaces import Space, digest
from qiskit_optdetect.model.spins import QubitCopies
from qiskit_optdetect.model.state_counts import StateCounts
from qiskit_optdetect.mps.states import MAX_SHARED_BOND, SharedMPS

_ORIGIN = "_optdetect_origin"  # The attribute by which a Qiskit state remembers its space.
# Copies of pure states are written out with all amplitudes up to this dimension.
_MAX_DENSE_COPIES_DIM = 2**10


@dataclass(frozen=True, eq=False)
class Source:
    """What is sent: states in the coordinates of `space`, with their priors and labels."""

    states: Factors
    space: Space
    priors: Array
    labels: tuple[str, ...]
    #: For each state, a bound on the trace norm of what was given minus what is kept.
    errors: Array
    #: For each state, the weight of the eigenvalues that were declared noise.
    noise: Array
    rank_tol: float | None = None
    #: The user's own circuit for each state, or for one copy of it, where there is one.
    circuits: tuple[QuantumCircuit | None, ...] = ()
    #: Whether any state was estimated from counts, or was made from such an estimate.
    is_estimate: bool = False
    #: The counts of each state that is such an estimate itself. Empty if none is.
    counts: tuple[StateCounts | None, ...] = ()
    #: What the numbers of a file or a table were taken for.
    read_as: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if not self.space.has_qubits:  # Then there is nothing for a circuit to prepare.
            object.__setattr__(self, "circuits", ())

    @classmethod
    def of_kets(cls, space: Space, kets: Array, errors: Array) -> "Source":
        """Pure states, with equal priors and their positions as labels."""
        count = len(kets)
        states = Factors(kets.conj(), np.ones(count, int))
        labels = tuple(map(str, range(count)))
        return cls(states, space, np.full(count, 1 / count), labels, errors, np.zeros(count))

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def has_shots(self) -> bool:
        """Whether the scatter of every estimate is known."""
        return bool(self.counts) and all(each is None or each.are_shots for each in self.counts)

    def resampled(self, rng: np.random.Generator) -> "Source":
        counts = tuple(each and each.redrawn(rng) for each in self.counts)
        blocks = self.states.blocks()
        for index, each in enumerate(counts):
            if each is not None:
                rows = root_rows(each.estimate(), max(self.rank_tol or 0, tolerances.SPECTRUM))
                blocks[index] = rows / np.linalg.norm(rows)
        return replace(self, states=Factors.from_blocks(blocks), counts=counts)

    def qiskit_states(self, only: int | None = None) -> tuple[Statevector | DensityMatrix, ...]:
        """Fresh Qiskit objects, for all states or `only` one."""
        states = self.states
        if not self.space.is_dense and not states.is_pure:
            require_memory(
                2 * COMPLEX_BYTES * len(self) * self.space.dim**2,
                f"The stand-ins for {len(self)} states {self.space}",
                "Look at a single copy instead.",
            )
        indices = range(len(self)) if only is None else [only]
        if only is not None:
            states = Factors.from_blocks([states.rows[states.owners == only]])
        states = states.with_rows(self.space.amplitudes(states.rows.conj()).conj())
        return tuple(map(self._qiskit_state, indices, states.blocks()))

    def _qiskit_state(self, index: int, factor: Array) -> Statevector | DensityMatrix:
        space = self.space
        if len(factor) == 1:
            state = Statevector(np.conjugate(factor[0]), space.dims)
        else:
            state = DensityMatrix(dagger(factor) @ factor, space.dims)
        # The coordinates alone would not say which real state this is.
        if space.cutoffs or not space.has_amplitudes:
            setattr(state, _ORIGIN, (digest(state.data), factor, space.of_one_state(index)))
        return state

    def as_mps(self) -> SharedMPS | None:
        """The pure parts of all states in one MPS, if they have little entanglement."""
        if self.space.qubit_copies() is not None and self.states.ranks.sum() > MAX_SHARED_BOND:
            return None
        return self.space.as_mps(self.states.rows.conj())

    def blocks(self, groups: Array | None) -> Blocks:
        """The states, split by `groups` from `Space.block_groups`, or else whole."""
        return self.space.blocks(self.states, groups)

    def chernoff_exponent(self) -> float:
        single, count = self.space.single_copy(self.states)
        return count * chernoff.least_exponent(single.selected(self.priors > 0))

    def with_evolved_states(self, evolved: "Source") -> "Source":
        """Take the `evolved` states, keep the priors and labels, and add both truncation errors."""
        space = evolved.space
        if space.is_dense and space.dim == self.space.dim:
            space = replace(space, cutoffs=self.space.cutoffs)
        return replace(
            evolved,
            space=space,
            priors=self.priors,
            labels=self.labels,
            errors=self.errors + evolved.errors,
            noise=self.noise + evolved.noise,
            is_estimate=self.is_estimate,
            rank_tol=self.rank_tol if evolved.rank_tol is None else evolved.rank_tol,
        )

    def merged(self) -> "Source":
        """Mix the states that share a label into one state, and add their priors."""
        groups: dict[str, list[int]] = {}
        for index, label in enumerate(self.labels):
            groups.setdefault(label, []).append(index)
        if len(groups) == len(self):
            return self
        space, blocks = self.space.of_mixtures(), self.states.blocks()
        mixtures, priors, errors, noise = [], [], [], []
        for members in groups.values():
            prior = self.priors[members].sum()
            shares = (
                self.priors[members] / prior if prior else np.full(len(members), 1 / len(members))
            )
            rows = np.concatenate([np.sqrt(share) * blocks[i] for share, i in zip(shares, members)])
            mixtures.append(rows if len(members) == 1 else thin_rows(rows, tolerances.SPAN))
            priors.append(prior)
            errors.append(shares @ self.errors[members])
            noise.append(shares @ self.noise[members])
        circuits = tuple(
            self.circuits[members[0]] if self.circuits and len(members) == 1 else None
            for members in groups.values()
        )
        return Source(
            Factors.from_blocks(mixtures),
            space,
            np.array(priors),
            tuple(groups),
            np.array(errors),
            np.array(noise),
            self.rank_tol,
            circuits,
            self.is_estimate,
        )

    def copies(self, count: int) -> "Source":
        """Replace each state by `count` copies of it, as stand-ins if those are too large."""
        scaled = replace(
            self, errors=float(count) * self.errors, noise=float(count) * self.noise, counts=()
        )
        is_large = count * math.log2(self.space.dim) > math.log2(_MAX_DENSE_COPIES_DIM)
        if self.states.is_pure and (is_large or not self.space.is_dense):
            return scaled._stand_in_copies(count)
        is_one_qubit = self.space.is_dense and self.space.dim == 2 and not self.states.is_pure
        qubits = QubitCopies(self.states, 1) if is_one_qubit else self.space.qubit_copies()
        if qubits is None:
            return scaled._dense_copies(count)
        qubits = replace(qubits, num_copies=qubits.num_copies * count)
        space, states, dropped = copies.of_mixed_copies(qubits)
        return replace(scaled, states=states, space=space, errors=scaled.errors + dropped)

    def _stand_in_copies(self, count: int) -> "Source":
        rows, moved = tensor_powers.stand_ins(self.states.rows, count)
        space = copies.of_pure_copies(self.space, count, self.states.rows.conj(), rows.conj())
        states = self.states.with_rows(rows)
        return replace(self, states=states, space=space, errors=self.errors + 2 * moved)

    def _dense_copies(self, count: int) -> "Source":
        counted = min(count, copies.MAX_COUNTED_COPIES)
        rows = sum(rank**counted for rank in self.states.ranks.tolist())
        require_memory(
            4 * COMPLEX_BYTES * rows * self.states.dim**counted,
            f"{counted} copies of these mixed states",
            "Use fewer copies; only pure states and single qubits have a shortcut. For many, "
            "chernoff_exponent() of one copy says how fast the error falls.",
        )
        space = Space(self.space.dims * count, cutoffs=self.space.cutoffs * count)
        if not self.space.is_dense:  # Then these are products of coordinates, not of amplitudes.
            space = copies.ProductSpace((self.states.dim**count,), self.space, count)
        powers = TensorPower(self.states, count)
        return replace(self, states=powers.with_rows(powers.rows), space=space)

    def fault(self) -> str | None:
        """What is wrong with the states or the priors, as in a damaged file; None if nothing."""
        return self.states.fault() or self.space.fault(self.states) or self._content_fault()

    def _content_fault(self) -> str | None:
        states, count = self.states, len(self.labels)
        if len(states) != count or not all(isinstance(label, str) for label in self.labels):
            return "there is not one label for each state"
        sizes = {"priors": self.priors, "state errors": self.errors, "noise weights": self.noise}
        for name, values in sizes.items():
            if not is_non_negative(values, count):
                return f"the {name} are not one number of at least 0 for each state"
        if abs(self.priors.sum() - 1) > tolerances.NORMALISED:
            return f"the priors sum to {self.priors.sum():.10g}"
        traces = states.traces()
        if (np.abs(traces - 1) > tolerances.NORMALISED + self.errors).any():
            return f"a state has the trace {traces[np.abs(traces - 1).argmax()]:.10g}"
        known = [each for each in self.counts if each is not None]
        are_sound = (each.is_sound() and 2**each.num_qubits == states.dim for each in known)
        if len(self.counts) not in (0, count) or not all(are_sound):
            return "the counts are not those of these states"
        widths = {circuit.num_qubits for circuit in self.circuits if circuit is not None}
        if any(self.space.num_qubits % width for width in widths):
            return "a circuit has another width than its state"
        return None


def origin_of(state: object) -> tuple[Factors, Space] | None:
    """The coordinates and the space of a state that an ensemble gave out, unless it has changed."""
    if not isinstance(state, Statevector | DensityMatrix) or not hasattr(state, _ORIGIN):
        return None
    original, factor, space = getattr(state, _ORIGIN)
    return (Factors.from_blocks([factor]), space) if digest(state.data) == original else None
