"""One SDP that consists of blocks. Most problems have just one.

Each block has its own POVM and its own dual operator X. The gains and the constraints apply to the
sum of the blocks' confusion matrices. With many copies, most eigenvectors of the states have a
negligible weight. Those rows are *skipped*: no solver sees them, and the upper bound assumes that
each gets its best answer. Every probability still includes them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.limits import COMPLEX_BYTES, require_memory
from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.solvers.sdp import SDP, Dual, Face
from qiskit_optdetect.solvers.solution import Povms, Solution


class Skipped(NamedTuple):
    """What the skipped rows add to a problem."""

    #: The states in each block, with those rows.
    all_states: list[Factors]
    #: For each state, the weight of those rows, and their weight outside all blocks.
    weights: Array
    outside: Array
    #: The answer that is given outside all blocks.
    outside_outcome: int


@dataclass(frozen=True, eq=False)
class BlockSDP:
    """Blocks that have the same gains and constraints."""

    blocks: list[SDP]
    skipped: Skipped | None = None

    @property
    def first(self) -> SDP:
        """One block, for all that they share. Only a single block can have `ppt`."""
        return self.blocks[0]

    @property
    def all_states(self) -> list[Factors]:
        """The states in each block, with their skipped rows."""
        if self.skipped is None:
            return [block.states for block in self.blocks]
        return self.skipped.all_states

    def on_face(self, face: Face) -> "BlockSDP":
        return replace(self, blocks=[block.on_face(face) for block in self.blocks])

    def always(self, outcome: int) -> Povms:
        count = self.first.num_outcomes
        return tuple(Factors.always(outcome, count, block.states.dim) for block in self.blocks)

    def confusion(self, povms: Sequence[Factors]) -> Array:
        """P(j|i) by the Born rule, as states by outcomes."""
        entries = len(self.all_states[0].rows) * max(len(povms[0]), len(povms[0].rows))
        require_memory(
            2 * COMPLEX_BYTES * entries,
            f"The confusion matrix of {len(self.first.states)} states",
            "povm.probabilities(state) gives one row of it.",
        )
        confusion = reduce(np.add, map(Factors.overlaps, self.all_states, povms))
        if self.skipped is not None:
            confusion[:, self.skipped.outside_outcome] += self.skipped.outside
        return confusion

    def diagonal(self, povms: Sequence[Factors], *, crossed: bool = False) -> Array:
        """Each P(i|i), or if `crossed` each Σ_{j≠i} P(j|i), without forming the whole table."""
        overlaps = Factors.crossed_overlaps if crossed else Factors.paired_overlaps
        sums = reduce(np.add, map(overlaps, self.all_states, povms))
        if self.skipped is not None:
            is_wrong = np.arange(len(sums)) != self.skipped.outside_outcome
            sums += self.skipped.outside * (is_wrong == crossed)
        return sums

    def value(self, povms: Sequence[Factors]) -> float:
        if self.first.gains.diagonal is not None:
            return float(self.first.gains.diagonal @ self.diagonal(povms))
        return self.first.value_of(self.confusion(povms))

    def ranking_value(self, povms: Sequence[Factors]) -> float:
        """The value by which solvers rank POVMs.

        Under `ppt` it is the value after the POVM is made exactly PPT. That repair can ruin a good
        POVM if its face was not proved, so the loss that counts here is limited.
        """
        value = self.value(povms)
        if not self.first.faces:
            return value
        return max(self.first.feasible_value(povms[0]), value - tolerances.CONIC_WARNING)

    def bound(self, solution: Solution, errors: Array | None = None) -> float:
        """The bound that a feasible dual point proves, for states within `errors` in trace norm."""
        trace = sum(float(dual.operator.trace().real) for dual in solution.duals)
        bound = self.first.bound(Dual(np.full((1, 1), trace), solution.prices), errors)
        if self.skipped is not None:
            best_gains = self.first.lagrangian(solution.prices).max(axis=1)
            bound += float(best_gains @ self.skipped.weights)
        return bound

    def repaired(self, duals: Sequence[Dual]) -> tuple[Dual, ...]:
        """A feasible dual point near `duals`, which share all but X."""
        duals = [block.repaired(dual) for block, dual in zip(self.blocks, duals)]
        # A repair can only raise a multiplier, and a higher one stays feasible in the other blocks.
        multipliers = np.max([dual.prices.multipliers for dual in duals], axis=0)
        prices = duals[0].prices._replace(multipliers=multipliers)
        return tuple(replace(dual, prices=prices) for dual in duals)

    def primal_fault(self, povms: Sequence[Factors]) -> str | None:
        """The first condition that the POVMs break, in a block or all together; None if none."""
        if len(povms) != len(self.blocks):
            return "there is not one POVM for each span"
        for block, povm in zip(self.blocks, povms):
            fault = block.operator_fault(povm)
            if fault:
                return fault
        if not self.first.constraints:
            return None
        return self.first.constraint_fault(self.confusion(povms))
