"""The split of the subsystems between two parties, and the sizes that local methods take."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.limits import whole_number
from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.inputs.conversion import as_list
from qiskit_optdetect.model.source import Source

# At these limits a search takes about a minute.
_MAX_DIM, _MAX_STATES, _MAX_SEARCH = 64, 64, 2**19
_MAX_EXTENSION_ENTRIES = 300_000  # Real numbers in all cones: some minutes of SCS.


@dataclass(frozen=True, eq=False)
class Parties:
    """The first party has the subsystems `first` of those with the dimensions `dims`."""

    dims: tuple[int, ...]
    first: tuple[int, ...]
    #: Bounds allow only operators that extend to this many copies of the first party.
    extension: int
    #: Whether the measurement is a protocol in which the first party tells the second.
    is_one_way: bool

    @property
    def subsystems(self) -> tuple[list[int], list[int]]:
        """Those of each party, in ascending order."""
        return sorted(self.first), sorted(set(range(len(self.dims))) - set(self.first))

    @property
    def sizes(self) -> tuple[int, int]:
        first, second = (math.prod(self.dims[index] for index in own) for own in self.subsystems)
        return first, second

    @cached_property
    def order(self) -> Array:
        """The basis states in the order of `np.kron(first party, second party)`."""
        first, second = self.subsystems
        # Qiskit's subsystem 0 is the least significant, so it is the last axis.
        axes = [len(self.dims) - 1 - index for index in [*first[::-1], *second[::-1]]]
        return np.arange(math.prod(self.dims)).reshape(self.dims[::-1]).transpose(axes).ravel()

    def sorted_factors(self, factors: Factors) -> Factors:
        """Operators with their basis in that `order`."""
        return factors.with_rows(factors.rows[:, self.order])

    def sorted_matrix(self, matrices: Array) -> Array:
        """One matrix, or each in a stack, with its basis in that `order`."""
        return matrices[..., self.order[:, None], self.order]

    def unsorted_matrix(self, matrix: Array) -> Array:
        back = np.argsort(self.order)
        return matrix[back[:, None], back]

    def require_size(self, source: Source) -> None:
        """Refuse a problem that would take many minutes."""
        (first, second), count = self.sizes, len(source)
        work = count * first**2 * second**3
        if self.is_one_way and (
            first * second > _MAX_DIM or count > _MAX_STATES or work > _MAX_SEARCH
        ):
            raise InvalidInputError(
                f"There are {count} states, and the parties have the dimensions {first} and "
                f"{second}. OneWayLOCC takes up to {_MAX_STATES} states in dimension {_MAX_DIM}, "
                f"with states·first²·second³ up to {_MAX_SEARCH:,}. Use fewer or smaller states."
            )
        if self.extension > 1 and self._extension_entries(source) > _MAX_EXTENSION_ENTRIES:
            raise InvalidInputError(
                f"extension={self.extension} is too large for {count} states with parties of the "
                f"dimensions {first} and {second}: the limit is {_MAX_EXTENSION_ENTRIES:,} real "
                "numbers in all operators. Use a lower one, or name the smaller party."
            )

    def _extension_entries(self, source: Source) -> int:
        (first, second), level = self.sizes, self.extension
        if level > _MAX_DIM:
            return _MAX_EXTENSION_ENTRIES + 1
        symmetric = [math.comb(first + copies - 1, copies) for copies in range(level + 1)]
        squares = sum((second * a * b) ** 2 for a, b in zip(symmetric, reversed(symmetric)))
        return len(source) * squares * (4 if source.states.rows.imag.any() else 1)


def checked_subsystems(given: object, name: str) -> tuple[int, ...]:
    """The argument `name` as a tuple of distinct indices."""
    subsystems = tuple(
        whole_number(item, f"An entry of {name}", 0) for item in as_list(given, name)
    )
    if not subsystems or len(set(subsystems)) < len(subsystems):
        raise InvalidInputError(
            f"{name} is {list(subsystems)}. List each subsystem of one party once, such as [0]."
        )
    return subsystems


def require_party(subsystems: tuple[int, ...], source: Source, name: str) -> None:
    """Refuse subsystems that are no proper part of those states."""
    source.space.require_amplitudes("split into parties")
    dims = source.space.dims
    if max(subsystems) >= len(dims) or len(subsystems) == len(dims):
        raise InvalidInputError(
            f"{name} is {list(subsystems)}, but the states have subsystems of dimensions {dims}. "
            "List some of them, not all; Statevector(data, dims=...) sets the subsystems."
        )
