"""The two sets of the splitting method, and the nearest point in each.

A point is one real vector. It holds each operator T_j, packed; with `ppt` a copy of each that
stands for T_j^Γ; and some numbers: a slack for each inequality, and the least of several
objectives. See "The splitting method" in docs/explanation/mathematics.md.
"""

from typing import NamedTuple

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.linalg import Array, dagger, eigh
from qiskit_optdetect.core.packing import packed, unpacked
from qiskit_optdetect.solvers.sdp import SDP, Dual
from qiskit_optdetect.strategies.objective import Prices


class VectorLayout(NamedTuple):
    """Where the parts of a point are."""

    #: The operators themselves, and their image under each cone.
    copies: int
    outcomes: int
    dim: int

    def split(self, point: Array) -> tuple[Array, Array]:
        """Views of the blocks, as copies by outcomes by d by d, and of the numbers."""
        size = self.copies * self.outcomes * self.dim**2
        return point[:size].reshape(*self, self.dim), point[size:]


class PositiveBlocks:
    """Every block is positive and inside its support, and no number is negative."""

    def __init__(self, sdp: SDP, layout: VectorLayout) -> None:
        self._layout = layout
        self._is_real = sdp.states.rows.dtype.kind == "f"
        supports = sdp.all_supports() + sdp.image_supports()
        self._supports = [None if len(each) == layout.dim else each for each in supports]

    def projected(self, point: Array) -> Array:
        result = np.maximum(point, 0)
        blocks, _ = self._layout.split(result)
        for block, rows in zip(blocks.reshape(-1, *blocks.shape[2:]), self._positive_rows(point)):
            positive = dagger(rows) @ rows
            np.add(positive.real, positive.imag, out=block)
        return result

    def factors(self, point: Array) -> Factors:
        """The T_j of that nearest point, whose ranks are clean."""
        return Factors.from_blocks(self._positive_rows(point)[: self._layout.outcomes])

    def _positive_rows(self, point: Array) -> list[Array]:
        blocks, _ = self._layout.split(point)
        matrices = unpacked(blocks.reshape(-1, *blocks.shape[2:]), real=self._is_real)
        found = []
        for matrix, support in zip(matrices, self._supports):
            if support is not None and not len(support):
                found.append(support)
                continue
            values, vectors = eigh(
                matrix if support is None else support @ matrix @ dagger(support)
            )
            first = values.searchsorted(0, "right")
            rows = dagger(vectors[:, first:] * np.sqrt(values[first:]))
            found.append(rows if support is None else rows @ support)
        return found


class AffineSet:
    """The blocks have an allowed sum, each copy is its block's Γ, and the linear constraints hold.

    The first two have a projection in closed form. The constraints then need a small linear system.
    """

    def __init__(self, sdp: SDP) -> None:
        self._sdp = sdp
        dim, count = sdp.states.dim, sdp.num_outcomes
        self.layout = VectorLayout(1 + len(sdp.cones), count, dim)
        self._centre = sdp.normalisation.centre * np.eye(dim)
        #: Each state, packed, as a row.
        self._states = packed(sdp.states.dense()).reshape(len(sdp.states), -1)
        gains = sdp.gains.stack
        self._num_objectives = sdp.num_objective_rows
        #: Constraints by states by outcomes. The objectives come first, as t − objective ≤ 0.
        weights = [*-gains[: self._num_objectives], *(each.weights for each in sdp.constraints)]
        self._weights = np.reshape(weights, (-1, *gains.shape[1:]))
        self._bounds = np.array([0] * self._num_objectives + [c.bound for c in sdp.constraints])
        gram = self._gram()
        # Each number is scaled by the length of its normals, so that it moves as the blocks do.
        lengths, columns = np.sqrt(gram.diagonal().clip(tolerances.KERNEL**2)), sdp.number_columns()
        units = lengths @ columns / columns.sum(axis=0)
        self._numbers = columns * units
        self._inverse = np.linalg.pinv(gram + self._numbers @ self._numbers.T, hermitian=True)

        self.costs = np.zeros(self.layout.copies * count * dim**2 + len(units))
        if self._num_objectives:
            self.costs[-1] = units[-1]  # Only t gains.
        else:
            self.layout.split(self.costs)[0][0] = self._operators(gains[0])

    def projected(self, point: Array) -> Array:
        result = np.empty_like(point)
        blocks, numbers = self.layout.split(result)
        elements, _, multipliers = self._projection(point)
        blocks[0] = elements
        blocks[1:] = self._sdp.images(elements).reshape(blocks[1:].shape)
        numbers[:] = self.layout.split(point)[1] - multipliers @ self._numbers
        return result

    def dual(self, point: Array, length: float, slacks: Array) -> Dual:
        """The multipliers of that projection, divided by the step `length`."""
        _, excess, multipliers = self._projection(point)
        is_real = self._sdp.states.rows.dtype.kind == "f"
        operator = unpacked(self.layout.copies * excess / length, real=is_real)
        mixture, multipliers = np.split(multipliers / length, [self._num_objectives])
        of_images = self.layout.split(slacks)[0][1:]
        witnesses = unpacked(of_images.reshape(-1, *of_images.shape[2:]), real=is_real)
        total = mixture.clip(0).sum()
        if not total:
            return Dual(operator, Prices(np.ones(max(1, len(mixture))), multipliers), witnesses)
        return Dual(operator / total, Prices(mixture / total, multipliers / total), witnesses)

    def _projection(self, point: Array) -> tuple[Array, Array, Array]:
        """The T_j, the matrix that was taken from each for their sum, and the other multipliers."""
        blocks, numbers = self.layout.split(point)
        images = blocks[1:].reshape(-1, *blocks.shape[2:])
        elements = (blocks[0] + self._sdp.pulled_back(images)) / self.layout.copies
        excess = self._excess(elements)
        if not len(self._weights):
            return elements - excess, excess, np.zeros(0)
        confusion = self._states @ (elements - excess).reshape(len(elements), -1).T
        misses = np.tensordot(self._weights, confusion) + self._numbers @ numbers - self._bounds
        multipliers = self._inverse @ misses
        elements = elements - self._operators(np.tensordot(multipliers, self._weights, 1))
        excess = self._excess(elements)
        return elements - excess, excess, multipliers

    def _excess(self, elements: Array) -> Array:
        """Each block's equal share of what their sum has too much."""
        total = elements.sum(axis=0)
        if self._sdp.normalisation.systems:
            total = total - self._sdp.normalisation.free_part(total)
        excess: Array = (total - self._centre) / len(elements)
        return excess

    def _operators(self, weights: Array) -> Array:
        """Σ_i weights[i, j] ρ_i for each outcome j, packed."""
        operators: Array = weights.T @ self._states
        return operators.reshape(-1, self.layout.dim, self.layout.dim)

    def _gram(self) -> Array:
        """The products of the constraints' normals, within the set of allowed sums."""
        if not len(self._weights):
            return np.zeros((0, 0))
        states, dim = self._states, self.layout.dim
        means = self._weights.mean(axis=2)
        centred = self._weights - means[:, :, None]
        gram: Array = np.tensordot(centred, states @ states.T @ centred, ([1, 2], [1, 2]))
        free = self._sdp.normalisation.free_part(states.reshape(-1, dim, dim)).reshape(states.shape)
        gram += self.layout.outcomes * means @ (free @ free.T) @ means.T
        return gram
