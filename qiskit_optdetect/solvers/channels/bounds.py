"""The proofs that no other experiment does better. Each has a `value` that it can recompute."""

from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from qiskit_optdetect.core.limits import COMPLEX_BYTES, require_memory
from qiskit_optdetect.core.linalg import (
    Array,
    dagger,
    hermitian_part,
    hidden_by_rounding,
    is_isometry,
    row_weights,
)
from qiskit_optdetect.model.channel_set import ChannelSet
from qiskit_optdetect.solvers.channels import unitaries
from qiskit_optdetect.solvers.channels.sdp import ChannelSDP
from qiskit_optdetect.solvers.normalisation import Normalisation
from qiskit_optdetect.solvers.sdp import SDP, Dual, dual_fault
from qiskit_optdetect.solvers.solved import Solved
from qiskit_optdetect.strategies import MinimumError
from qiskit_optdetect.strategies.scoring import Scoring


@dataclass(frozen=True, eq=False)
class SpanBound:
    """The proof for minimum error side by side: a dual point Y on the span of the Choi matrices."""

    #: Orthonormal rows that span the Choi matrices; None for the whole space.
    span: Array | None
    #: Y on that span.
    dual: Array
    #: The success that it proves, with all that was left out as rounding.
    value: float

    @classmethod
    def of(
        cls,
        channels: ChannelSet,
        sdp: ChannelSDP,
        span: Array | None,
        discarded: Array,
        dual: Array,
    ) -> "SpanBound":
        """The bound from any Hermitian Y, which is first raised until it is feasible.

        `discarded` has the norm of what the span leaves out of each Choi matrix's factor.
        """
        feasible = dual + sdp.infeasibility(dual) * np.eye(len(dual))
        errors = channels.uses * channels.errors + 2 * discarded + discarded**2
        bound = sdp.bound(feasible) + hidden_by_rounding(len(dual), (dual,))
        return cls(span, feasible, bound + float(channels.priors @ errors))

    def recomputed(self, channels: ChannelSet, detector: Solved) -> float:
        if channels.adaptive or detector.strategy != MinimumError():
            return np.inf
        choi = inside = channels.choi()
        discarded = np.zeros(len(choi))
        if self.span is not None:
            if not is_isometry(dagger(self.span)):
                return np.inf
            inside = choi.on_basis(self.span)
            discarded = np.sqrt(choi.totals(row_weights(choi.rows - inside.rows @ self.span)))
        sdp = ChannelSDP.of(inside.scaled(channels.priors), self.span, channels.shape)
        return self.of(channels, sdp, self.span, discarded, hermitian_part(self.dual)).value

    def dense_dual(self, detector: Solved) -> Array:
        """Y on the input and the output, in the order of Qiskit's `Choi`."""
        if self.span is None:
            return self.dual
        require_memory(
            COMPLEX_BYTES * self.span.shape[1] ** 2,
            f"A dense operator in dimension {self.span.shape[1]}",
            "check() verifies the bound without it.",
        )
        dense: Array = dagger(self.span) @ self.dual @ self.span
        return dense


def tester_sdp(channels: ChannelSet, scoring: Scoring) -> SDP:
    """The strategy's problem for the Choi matrices, over operators that sum to a comb."""
    (sdp,) = SDP.of_blocks(scoring, [channels.choi()], None)
    return replace(sdp, normalisation=Normalisation(channels.systems))


@dataclass(frozen=True, eq=False)
class TesterBound:
    """The proof for any strategy and any uses: a dual point of `tester_sdp`."""

    dual: Dual
    value: float

    @classmethod
    def of(cls, channels: ChannelSet, sdp: SDP, feasible: Dual) -> "TesterBound":
        """The bound from a `feasible` point, plus what was left out of the channels as rounding."""
        return cls(feasible, sdp.bound(feasible, channels.uses * channels.errors))

    def recomputed(self, channels: ChannelSet, detector: Solved) -> float:
        sdp = tester_sdp(channels, detector.scoring)
        if dual_fault([sdp], [self.dual]):
            return np.inf
        return self.of(channels, sdp, self.dual).value

    def dense_dual(self, detector: Solved) -> Array:
        """Y on the inputs and outputs, in their order in time."""
        return self.dual.operator


@dataclass(frozen=True, eq=False)
class ProbeBound:
    """The proof for a probe that the user has fixed, which is just the detector's own bound."""

    value: float

    def recomputed(self, channels: ChannelSet, detector: Solved) -> float:
        """The detector's bound, which the detector checks itself."""
        return detector.dual_bound

    def dense_dual(self, detector: Solved) -> Array:
        """X on the states that come out."""
        return detector.dense_dual()


class AngleBound(ProbeBound):
    """The proof for two unitaries.

    No experiment can separate their outputs by more than a known angle. The bound is that of the
    detector, plus what the missing part of the angle could gain.
    """

    @classmethod
    def of(cls, channels: ChannelSet, detector: Solved) -> "AngleBound":
        """The bound for that detector. Turning a state by δ moves it by at most δ in trace norm."""
        (first,), (second,) = channels.kraus
        widest = min(np.pi, channels.uses * unitaries.Eigenphases.of(first, second).arc)
        missing = max(0, widest - unitaries.angle_between(*detector.source.states.rows))
        problem = detector.problem
        return cls(problem.sdp.bound(detector.solution, problem.errors + missing / 2))

    def recomputed(self, channels: ChannelSet, detector: Solved) -> float:
        return self.of(channels, detector).value if channels.are_two_unitaries else np.inf


ChannelBound: TypeAlias = SpanBound | TesterBound | ProbeBound | AngleBound
