"""Solve for two distant parties: a protocol beside the tightest bound, or a level of extensions."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.linalg import Array, polar, root_rows
from qiskit_optdetect.model.source import Source
from qiskit_optdetect.solvers.blocks.problem import BlockProblem
from qiskit_optdetect.solvers.blocks.solving import solve_whole
from qiskit_optdetect.solvers.request import Options
from qiskit_optdetect.solvers.sdp import Dual
from qiskit_optdetect.solvers.solution import Solution
from qiskit_optdetect.solvers.two_parties import directions, extensions, protocols
from qiskit_optdetect.solvers.two_parties.extensions import ExtensionProof, Extensions
from qiskit_optdetect.solvers.two_parties.protocols import OneWayProtocol
from qiskit_optdetect.solvers.two_parties.solved import (
    SolvedForTwoParties,
    TwoPartyProof,
    weighted_states,
)
from qiskit_optdetect.strategies import MinimumError
from qiskit_optdetect.strategies.parties import Parties
from qiskit_optdetect.strategies.scoring import Scoring, Strategy


class _TwoPartyBound(NamedTuple):
    operator: Array
    proof: TwoPartyProof
    solver: str = "native"


def solve(
    source: Source, strategy: Strategy, scoring: Scoring, options: Options
) -> SolvedForTwoParties:
    """The best measurement by two parties that is found, with its upper bound."""
    parties = scoring.parties
    assert parties is not None
    weighted = weighted_states(source, parties)
    origin: OneWayProtocol | Extensions
    if parties.is_one_way:
        origin, bound = _one_way(source, weighted, parties, options)
        povm = origin.whole()
    else:
        origin, bound = _extended(weighted, parties, options)
        povm = Factors.from_blocks([root_rows(each) for each in origin.marginals(parties)])
    povm = povm.with_rows(polar(povm.rows)[:, np.argsort(parties.order)])
    solution = Solution((povm,), (Dual(bound.operator),), bound.solver)
    problem = BlockProblem.of(source, scoring, None)
    return SolvedForTwoParties(problem, strategy, solution, origin, bound.proof)


def _one_way(
    source: Source, weighted: Factors, parties: Parties, options: Options
) -> tuple[OneWayProtocol, _TwoPartyBound]:
    """Search for a protocol. Then try ever dearer bounds, until one is close to its value."""

    def value_of(bound: _TwoPartyBound) -> float:
        return bound.proof.bound(bound.operator, weighted, parties)

    bounds = [_ordinary(source, parties, MinimumError(), options)]
    protocol = protocols.best(weighted, parties.sizes, value_of(bounds[0]), options.report)
    reached = weighted.paired_overlaps(protocol.whole()).sum()

    def is_open() -> bool:
        return bool(min(map(value_of, bounds)) - reached > tolerances.CONIC_WARNING)

    has_net = directions.is_suitable(weighted, parties)
    # If the first party is a qubit, the bound from the net of directions is nearly tight. The PPT
    # bound can then help only by being exact, so it is tried only if it is quick to compute.
    if is_open() and (not has_net or len(source) * source.space.dim**2 <= 2**11):
        bounds.append(_ordinary(source, parties, MinimumError(ppt=parties.first), options))
    if is_open() and parties.extension > 1:
        bounds.append(_extended(weighted, parties, options)[1])
    if is_open() and has_net:
        bounds.append(_TwoPartyBound(*directions.solve(weighted, parties, options.report)))
    return protocol, min(bounds, key=value_of)


def _ordinary(
    source: Source, parties: Parties, strategy: MinimumError, options: Options
) -> _TwoPartyBound:
    """The bound from an ordinary problem, written as a proof by an extension of level 1."""
    solved = solve_whole(
        source, strategy, strategy._for_solving(source), replace(options, minimal=False)
    )
    operator, witnesses = solved.dense_dual(), solved.solution.dual.witnesses
    if not witnesses.size:
        witnesses = np.zeros((len(source), *operator.shape))
    proof = ExtensionProof((parties.sorted_matrix(witnesses),))
    return _TwoPartyBound(operator, proof, solved.solution.solver)


def _extended(
    weighted: Factors, parties: Parties, options: Options
) -> tuple[Extensions, _TwoPartyBound]:
    from qiskit_optdetect.solvers.general import cvxpy_models

    solver = "SCS" if options.is_native else options.solver
    maps = extensions.maps(parties.sizes, parties.extension)
    operators, dual, witnesses = cvxpy_models.solve_extension(weighted.dense(), maps, solver)
    bound = _TwoPartyBound(parties.unsorted_matrix(dual), ExtensionProof(witnesses), solver)
    return Extensions(operators).mended(parties), bound
