"""A solved problem for two distant parties. It also proves that its POVM is open to them."""

from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.linalg import Array, dagger
from qiskit_optdetect.model.measurement import Measurement
from qiskit_optdetect.model.source import Source
from qiskit_optdetect.model.spaces import Space
from qiskit_optdetect.solvers.solved import Solved
from qiskit_optdetect.solvers.two_parties.directions import DirectionProof
from qiskit_optdetect.solvers.two_parties.extensions import ExtensionProof, Extensions
from qiskit_optdetect.solvers.two_parties.protocols import OneWayProtocol
from qiskit_optdetect.strategies.parties import Parties

TwoPartyProof: TypeAlias = DirectionProof | ExtensionProof


def weighted_states(source: Source, parties: Parties) -> Factors:
    """The p_j ρ_j, with the first party as the slower index."""
    return parties.sorted_factors(source.states.scaled(source.priors))


@dataclass(frozen=True, eq=False)
class SolvedForTwoParties(Solved):
    """The one operator of its `solution` is the X or the Y that goes with `proof`."""

    #: What the POVM is made of, with the first party as the slower index.
    origin: OneWayProtocol | Extensions
    proof: TwoPartyProof

    @property
    def parties(self) -> Parties:
        assert self.scoring.parties is not None
        return self.scoring.parties

    @cached_property
    def dual_bound(self) -> float:
        return max(self.primal_value, self._proved_bound())

    def _proved_bound(self) -> float:
        source, parties = self.source, self.parties
        bound = self.proof.bound(self.dense_dual(), weighted_states(source, parties), parties)
        return bound + float(source.priors @ self.problem.errors)

    @property
    def is_error_unresolved(self) -> bool:
        return not self.parties.is_one_way and super().is_error_unresolved

    def dense_dual(self) -> Array:
        return self.solution.dual.operator

    def stages(self) -> tuple[Measurement, list[Measurement]]:
        """The first party's measurement, and the second party's after each of its outcomes."""
        assert isinstance(self.origin, OneWayProtocol)
        dims = self.parties.dims
        first, second = (Space(tuple(dims[i] for i in own)) for own in self.parties.subsystems)
        messages = tuple(map(str, range(len(self.origin.first))))
        replies = [Measurement(povm, second, self.source.labels) for povm in self.origin.second]
        return Measurement(self.origin.first, first, messages), replies

    def _allowed_excess(self) -> float:
        return 0.0

    def _origin_fault(self) -> str | None:
        parties, origin = self.parties, self.origin
        if isinstance(origin, OneWayProtocol):
            fault = origin.fault(parties.sizes, len(self.source))
            if fault:
                return fault
            operators = origin.whole().dense()
        elif parties.is_one_way:
            return "it has no protocol"
        else:
            skew = np.abs(origin.operators - dagger(origin.operators)).max()
            if max(skew, -origin.least_eigenvalue(parties)) > tolerances.SPECTRUM:
                return "an extension or one of its partial transposes is not positive"
            operators = origin.marginals(parties)
        povm = parties.sorted_factors(self.solution.povms[0]).dense()
        if povm.shape != operators.shape or np.abs(povm - operators).max() > tolerances.ROUNDING:
            return "the POVM is not what the parties measure"
        return None

    def _proof_fault(self) -> str | None:
        parties = self.parties
        if isinstance(self.proof, DirectionProof):
            is_suitable = parties.is_one_way and parties.sizes[0] == 2
        else:
            is_suitable = 1 <= len(self.proof.witnesses) <= parties.extension
        wrong_kind = None if is_suitable else "the proof is for a narrower kind of measurement"
        return self._origin_fault() or wrong_kind
