"""A strategy's problem as a list of blocks, usually of one, each on the span of its states.

Rows of the states up to a `cutoff` weight are skipped, as `BlockSDP` describes. They do not count
towards the span.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.formats import ForgetsCaches
from qiskit_optdetect.core.linalg import Array, dagger, is_isometry, is_non_negative, row_weights
from qiskit_optdetect.model.blocks import Blocks
from qiskit_optdetect.model.source import Source
from qiskit_optdetect.solvers.blocks.sdp import BlockSDP, Skipped
from qiskit_optdetect.solvers.min_error import commuting
from qiskit_optdetect.solvers.sdp import SDP
from qiskit_optdetect.strategies.scoring import Form, Scoring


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
class BlockProblem(ForgetsCaches):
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
        """Find the span of each block."""
        spans, blocks = [], source.blocks(groups)
        keeps_all = scoring.form is Form.UNCONSTRAINED and _commute_faintly(blocks)
        cutoff *= not keeps_all
        for block, part in enumerate(blocks.parts):
            heavy = heavy_rows(part, cutoff)
            if scoring.needs_whole_space or keeps_all:
                spans.append(Span(block, None, heavy, np.zeros(len(source))))
            elif len(heavy.rows):
                spans.append(Span(block, *heavy.on_span()))
        problem = cls(source, scoring, groups, cutoff, tuple(spans))
        vars(problem)["blocks"] = blocks  # This fills the cache, so the states are split only once.
        return problem

    @cached_property
    def blocks(self) -> Blocks:
        """The states in each block, before any restriction."""
        return self.source.blocks(self.groups)

    @property
    def bases(self) -> dict[int, Array | None]:
        return {span.block: span.basis for span in self.spans}

    @cached_property
    def sdp(self) -> BlockSDP:
        parts = [span.states for span in self.spans]
        blocks = SDP.of_blocks(self.scoring, parts, self.blocks.has_full_rank)
        return BlockSDP(blocks, self._skipped() if self.cutoff else None)

    def _skipped(self) -> Skipped:
        weights, outside = np.zeros((2, len(self.source)))
        bases = self.bases
        for block, part in enumerate(self.blocks.parts):
            of_rows = row_weights(part.rows)
            weights += part.totals(of_rows * (of_rows <= self.cutoff))
            basis = bases.get(block, part.rows[:0])
            if basis is not None:
                outside += part.totals(row_weights(part.rows - part.rows @ dagger(basis) @ basis))
        all_states = [self.blocks.parts[span.block].on_basis(span.basis) for span in self.spans]
        return Skipped(all_states, weights, outside, self.outside_outcome(()))

    @cached_property
    def errors(self) -> Array:
        """Bounds on the trace norm of each given state minus the one on the spans."""
        errors = self.source.errors.copy()
        for span in self.spans:
            if span.discarded.any():
                errors += span.discarded * (2 * np.sqrt(span.states.traces()) + span.discarded)
        return errors

    def outside_outcome(self, povms: Sequence[Factors]) -> int:
        """The outcome that the POVM gives outside the spans.

        An outcome that is in use anyway is chosen, so that an operator which is zero stays zero.
        """
        if self.scoring.inconclusive:
            return self.scoring.num_outcomes - 1
        return 0 if self.cutoff else int(np.sum([povm.ranks for povm in povms], axis=0).argmax())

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


def _commute_faintly(blocks: Blocks) -> bool:
    """Whether even the faintest directions can be solved for exactly."""
    first = blocks.parts[0]
    is_faint = first.ranks.max() == first.dim and commuting.has_faint_rows(first)
    return is_faint and all(commuting.spectra(part) is not None for part in blocks.parts)


def heavy_rows(states: Factors, cutoff: float) -> Factors:
    """`states` without the rows up to that weight."""
    return states.kept(row_weights(states.rows) > cutoff) if cutoff else states
