"""A strategy's problem as a list of blocks, usually of one, each on the span of its states.

With many copies, most eigenvectors of the states have a negligible weight. Rows up to a `cutoff`
weight are therefore *skipped*: they do not count towards the span, and the upper bound assumes that
each of them gets its best answer. Every probability still includes them.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.limits import COMPLEX_BYTES, require_memory
from qiskit_optdetect.core.linalg import Array, dagger, is_isometry, is_non_negative, row_weights
from qiskit_optdetect.model.blocks import Blocks
from qiskit_optdetect.model.source import Source
from qiskit_optdetect.solvers.sdp import SDP, Dual
from qiskit_optdetect.solvers.solution import Solution
from qiskit_optdetect.strategies.scoring import Scoring


class Span(NamedTuple):
    """The states of one block, in coordinates on the subspace that they occupy."""

    #: Which block it is.
    block: int
    #: Orthonormal rows that span the subspace; None if the whole block is used.
    basis: Array | None
    states: Factors
    #: For each state, the norm of the part of its factor that the subspace leaves out.
    discarded: Array


@dataclass(frozen=True, eq=False)
class BlockProblem:
    """The states, what is optimised, and the spans that are solved for."""

    source: Source
    scoring: Scoring
    #: How the space is split; None if it is not. See `Blocks`.
    groups: Array | None
    cutoff: float
    #: One for each block that has a row above the cutoff.
    spans: tuple[Span, ...]

    @classmethod
    def of(
        cls, source: Source, scoring: Scoring, groups: Array | None, cutoff: float = 0.0
    ) -> "BlockProblem":
        """Find the span of each block.

        Args:
            source: The states.
            scoring: What is optimised.
            groups: The block of each coordinate, if the states' zeros decide the blocks.
            cutoff: Rows lighter than this are skipped, and their weight enters both bounds.
        """
        spans, blocks = [], source.blocks(groups)
        for block, part in enumerate(blocks.parts):
            heavy = heavy_rows(part, cutoff)
            if scoring.needs_whole_space:
                spans.append(Span(block, None, heavy, np.zeros(len(source))))
            elif len(heavy.rows):
                spans.append(Span(block, *heavy.on_span()))
        problem = cls(source, scoring, groups, cutoff, tuple(spans))
        vars(problem)["blocks"] = blocks  # This fills the cache, so the states are split only once.
        return problem

    def __getstate__(self) -> dict[str, object]:
        # What is cached can be far larger than what it is computed from.
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def blocks(self) -> Blocks:
        """The states in each block, before any restriction."""
        return self.source.blocks(self.groups)

    @property
    def bases(self) -> dict[int, Array | None]:
        """The basis of each span, by its block."""
        return {span.block: span.basis for span in self.spans}

    @cached_property
    def sdps(self) -> list[SDP]:
        """The problem on each span. Its gains and constraints apply to the sum over all spans."""
        parts = [span.states for span in self.spans]
        return SDP.of_blocks(self.scoring, parts, self.blocks.has_full_rank)

    @cached_property
    def all_states(self) -> list[Factors]:
        """The states on each span, with their skipped rows."""
        if not self.cutoff:
            return [span.states for span in self.spans]
        return [self.blocks.parts[span.block].on_basis(span.basis) for span in self.spans]

    @cached_property
    def outside(self) -> Array:
        """For each state, the weight that its skipped rows have outside all spans."""
        weights = np.zeros(len(self.source))
        bases = self.bases
        for block, part in enumerate(self.blocks.parts if self.cutoff else ()):
            basis = bases.get(block, part.rows[:0])
            if basis is not None:
                weights += part.totals(row_weights(part.rows - part.rows @ dagger(basis) @ basis))
        return weights

    @cached_property
    def errors(self) -> Array:
        """Bounds on the trace norm of each given state minus the one on the spans."""
        errors = self.source.errors.copy()
        for span in self.spans:
            if span.discarded.any():
                errors += span.discarded * (2 * np.sqrt(span.states.traces()) + span.discarded)
        return errors

    @cached_property
    def _skipped(self) -> Array:
        """For each state, the weight of its skipped rows."""
        weights = [row_weights(part.rows) for part in self.blocks.parts]
        pairs = zip(self.blocks.parts, weights)
        return _total(part.totals(each * (each <= self.cutoff)) for part, each in pairs)

    def outside_outcome(self, povms: Sequence[Factors]) -> int:
        """The outcome that the POVM gives outside the spans.

        An outcome that is in use anyway is chosen, so that an operator which is zero stays zero.
        """
        if self.scoring.inconclusive:
            return self.scoring.num_outcomes - 1
        return 0 if self.cutoff else int(_total(povm.ranks for povm in povms).argmax())

    def confusion(self, povms: Sequence[Factors]) -> Array:
        """P(j|i) by the Born rule, as states by outcomes."""
        require_memory(
            2
            * COMPLEX_BYTES
            * len(self.all_states[0].rows)
            * max(len(povms[0]), len(povms[0].rows)),
            f"The confusion matrix of {len(self.source)} states",
            "povm.probabilities(state) gives one row of it.",
        )
        confusion = _total(states.overlaps(povm) for states, povm in zip(self.all_states, povms))
        confusion[:, self.outside_outcome(povms)] += self.outside
        return confusion

    def diagonal(self, povms: Sequence[Factors], *, crossed: bool = False) -> Array:
        """Each P(i|i), or if `crossed` each Σ_{j≠i} P(j|i), without forming the whole table."""
        overlaps = Factors.crossed_overlaps if crossed else Factors.paired_overlaps
        sums = _total(overlaps(states, povm) for states, povm in zip(self.all_states, povms))
        if self.cutoff:
            sums += self.outside * (
                (np.arange(len(sums)) != self.outside_outcome(povms)) == crossed
            )
        return sums

    def value(self, povms: Sequence[Factors]) -> float:
        """The objective that a POVM for each span reaches."""
        if self.scoring.has_diagonal_gains:
            return float(self.scoring.gains @ self.diagonal(povms))
        return self.scoring.value_of(self.confusion(povms))

    def bound(self, solution: Solution, further_errors: float = 0.0) -> float:
        """The upper bound that the feasible dual point of `solution` proves.

        It also holds for states that are `further_errors` away in trace norm.
        """
        prices = solution.prices
        trace = sum(float(dual.operator.trace().real) for dual in solution.duals)
        whole = Dual(np.full((1, 1), trace), prices)
        bound = self.sdps[0].bound(whole, self.errors + further_errors)
        if self.cutoff:
            best_gains = self.scoring.lagrangian(prices).max(axis=1)
            bound += float(best_gains @ self._skipped)
        return bound

    def primal_fault(self, povms: Sequence[Factors]) -> str | None:
        """The first condition that the POVMs break, in a block or all together; None if none."""
        if len(povms) != len(self.spans):
            return "there is not one POVM for each span"
        for sdp, povm in zip(self.sdps, povms):
            fault = sdp.operator_fault(povm)
            if fault:
                return fault
        if not self.scoring.constraints:
            return None
        return self.scoring.constraint_fault(self.confusion(povms))

    def fault(self) -> str | None:
        """Why the spans do not hold the states, as in a damaged file; None if they do."""
        try:
            parts = [heavy_rows(part, self.cutoff) for part in self.blocks.parts]
        except ValueError as error:
            return str(error)
        occupied = [block for block, part in enumerate(parts) if len(part.rows)]
        if [span.block for span in self.spans] != occupied:
            return "there is not one span for each block that the states occupy"
        for block, basis, states, discarded in self.spans:
            given = parts[block]
            if not is_non_negative(discarded, len(given)):
                return "the losses of the span are not one number of at least 0 for each state"
            if basis is not None and not is_isometry(dagger(basis)):
                return "the basis of the span is not orthonormal"
            rows = states.rows if basis is None else states.rows @ basis
            if rows.shape != given.rows.shape or not np.array_equal(states.ranks, given.ranks):
                return "it was made for other states"
            missing = np.sqrt(given.totals(row_weights(given.rows - rows)))
            if (missing > discarded + tolerances.ROUNDING * np.sqrt(given.traces().max())).any():
                return "it was made for other states"
        return None


def heavy_rows(states: Factors, cutoff: float) -> Factors:
    """`states` without the rows up to that weight."""
    return states.kept(row_weights(states.rows) > cutoff) if cutoff else states


def _total(arrays: Iterable[Array]) -> Array:
    """The sum of at least one new array."""
    first, *rest = arrays
    return sum(rest, first)
