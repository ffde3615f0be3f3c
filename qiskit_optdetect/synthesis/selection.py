"""The table of families, and the one loop that lists a problem's circuits and keeps the best."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property
from typing import TypeVar

import numpy as np
from qiskit import QuantumCircuit

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.exceptions import InvalidInputError, warn
from qiskit_optdetect.solvers.finishing.sparsest import with_fewest_pieces
from qiskit_optdetect.solvers.solved import Solved
from qiskit_optdetect.synthesis import metadata, methods
from qiskit_optdetect.synthesis.chain.family import Chain
from qiskit_optdetect.synthesis.decoding import reading
from qiskit_optdetect.synthesis.decoding.decoders import Decoder
from qiskit_optdetect.synthesis.dense.family import Dense
from qiskit_optdetect.synthesis.exact.analytic import estimated_gates
from qiskit_optdetect.synthesis.family import CircuitRequest, Family
from qiskit_optdetect.synthesis.gate_free.family import GateFree
from qiskit_optdetect.synthesis.layout.placement import Site
from qiskit_optdetect.synthesis.methods import EFFORTS, TooLargeError
from qiskit_optdetect.synthesis.record import MeasurementCircuit
from qiskit_optdetect.synthesis.representations import MAX_SHALLOW_QUBITS, Representations
from qiskit_optdetect.synthesis.shallow.family import Shallow
from qiskit_optdetect.synthesis.two_parties.family import TwoParties

#: The first with an exact circuit chooses the qubits, and an earlier one wins a tie.
FAMILIES: list[type[Family]] = [TwoParties, GateFree, Shallow, Dense, Chain]

_MAX_COMPARED_GATES = 1000  # A longer dense circuit takes minutes to simulate, and has no chance.
# On these numbers of qubits the dense fit is slow. On fewer it is quick, and on more it is not
# tried.
_SLOW_DENSE_QUBITS = 5, 6
_LONG_CIRCUIT = 100  # Two-qubit gates. A shorter one is not worth a warning.
# The search for fewer pieces is quick if they have at most this many entries.
_MAX_THINNED_ENTRIES = 2**17
_CandidateT = TypeVar("_CandidateT")


class CircuitSelector:
    """The circuits for one solved problem. It remembers the searches behind them."""

    def __init__(self, solved: Solved) -> None:
        self.solved = solved
        self.representations = Representations(solved)
        self.families = {kind.name: kind(self.representations) for kind in FAMILIES}
        self._exact_circuits: dict[tuple[object, ...], MeasurementCircuit] = {}
        self._are_pieces_checked = False
        #: The decoders of the circuits that the user has been given.
        self.given_decoders: set[Decoder] = set()

    def exported(self, record: MeasurementCircuit) -> QuantumCircuit:
        """A circuit to hand to the user."""
        self.given_decoders.add(record.decoder)
        return metadata.exported(record, self.solved.scoring.outcome_labels())

    @cached_property
    def usual_circuit(self) -> MeasurementCircuit:
        """The circuit of `to_circuit()` without arguments."""
        self.warn_of_spare_pieces()
        record = self.build(CircuitRequest(Site()))
        return replace(record, labels=self.solved.scoring.outcome_labels())

    def family_of(self, record: MeasurementCircuit) -> Family:
        if record.family not in self.families:
            raise InvalidInputError(
                f"circuit belongs to the family {record.family!r}, which comes from a newer "
                "release. Upgrade qiskit-optdetect."
            )
        return self.families[record.family]

    def build(self, request: CircuitRequest) -> MeasurementCircuit:
        """Choose by gate count: the exact circuit if it is within the budget, or else the best."""
        candidates = self.candidates(request)
        if candidates[0].exact:  # Then it is the only one.
            return candidates[0]
        best = self.best(candidates, self.representations.ideal_confusion)
        circuits = f"circuit with at most {request.max_gates} two-qubit gates"
        self.require_met(self.representations.ideal_confusion(best), circuits, "Allow more gates")
        return best

    def best(
        self, candidates: Iterable[_CandidateT], confusion: Callable[[_CandidateT], Array]
    ) -> _CandidateT:
        """The candidate whose confusion matrix has the highest `merit`. The first wins a tie.

        `confusion` computes that matrix for a candidate.
        """
        best, best_merit = None, -np.inf
        for candidate in candidates:
            merit = self.merit(confusion(candidate))
            if merit > best_merit + tolerances.BUDGET:
                best, best_merit = candidate, merit
        assert best is not None
        return best

    def merit(self, confusion: Array) -> float:
        """The objective as a share of its range, and far less if a constraint is missed."""
        scoring = self.solved.scoring
        return reading.merit_of(scoring, np.tensordot(reading.weights_of(scoring), confusion))

    def require_met(
        self, confusion: Array, circuits: str, remedy: str, margins: Array | float = 0.0
    ) -> None:
        """Refuse the best of some circuits if it misses a constraint.

        Args:
            circuits: What a message calls those circuits, in the singular.
            remedy: What else the user can do, as the start of a sentence.
            margins: How much larger than in that matrix each constraint's figure may be.
        """
        constraints = self.solved.scoring.constraints
        for constraint, margin in zip(constraints, np.broadcast_to(margins, len(constraints))):
            miss = constraint.violation(confusion) + margin
            if miss > 2 * tolerances.EQUALITY * constraint.bound:
                written = constraint.as_written
                unit = np.ptp(written.weights, axis=1).sum() / constraint.weights.max(axis=1).sum()
                nearest = np.vdot(written.weights, confusion) + unit * margin
                raise InvalidInputError(
                    f"No {circuits} was found whose {written.name} is {written.demand}. The "
                    f"nearest has {nearest:.4g}. {remedy}, or allow that value."
                )

    def candidates(self, request: CircuitRequest) -> list[MeasurementCircuit]:
        """At least one placed circuit within the budget, from the shortest to the exact one."""
        self.solved.source.space.require_qubits("run a circuit on")
        budget = np.inf if request.max_gates is None else request.max_gates
        exact = self._exact_if_useful(request)
        is_within = exact is not None and exact.two_qubit_gates <= budget
        shorter: list[MeasurementCircuit] = []
        if request.compares or not is_within:
            if not self.solved.scoring.is_linear:
                raise self.refusal(f"max_two_qubit_gates={budget}", self._remedy(exact))
            for family in self.families.values():
                shorter += family.alternatives(request, exact)
        if exact is not None and is_within:
            return [*shorter, exact]
        if not shorter and request.effort.is_dynamic and not self.representations.is_wide:
            raise InvalidInputError(
                f"Dynamic circuits cannot be cut to a budget. {self._remedy(exact)}"
            )
        if not shorter:
            raise InvalidInputError(
                f"The exact circuit has more than {budget} two-qubit gates. "
                f"{self.why_only_exact()} {self._remedy(exact)}"
            )
        return shorter

    def why_only_exact(self) -> str:
        """Why wide states have no shorter circuit than the exact one."""
        representations = self.representations
        width, kets = representations.num_qubits, len(self.solved.source.states.rows)
        limit = f"{MAX_SHALLOW_QUBITS} qubits"
        if representations.max_kets:
            limit = f"{representations.max_kets} for the sum of their ranks, which is {kets:,}"
        return (
            f"These states on {width} qubits are entangled or correlated, so a search for a "
            f"shorter circuit has the limit of {limit}."
        )

    def warn_of_spare_pieces(self) -> None:
        """Warn, once, if another optimum would have a far shorter exact circuit."""
        solved, space = self.solved, self.solved.source.space
        was_checked, self._are_pieces_checked = self._are_pieces_checked, True
        if was_checked or solved.scoring.cones or not space.is_dense:
            return
        span, pieces = solved.span_size
        if pieces <= 2 * span or pieces * span**2 > _MAX_THINNED_ENTRIES:
            return
        gates = estimated_gates(space.dim, span, pieces)
        if gates < _LONG_CIRCUIT:
            return
        solution = with_fewest_pieces(solved.problem, solved.solution, tolerances.GAP)
        _, fewer = replace(solved, solution=solution).span_size
        if 3 * estimated_gates(space.dim, span, fewer) <= gates:
            warn(
                f"This optimum has {pieces:,} rank-one pieces, which take about {gates:,} "
                f"two-qubit gates. solve(minimal=True) finds an equally good one with {fewer:,}, "
                "whose circuit is several times shorter."
            )

    def refusal(self, request: str, remedy: str) -> InvalidInputError:
        """The error for a `request` of an inexact circuit, if the strategy is not `is_linear`."""
        return InvalidInputError(
            f"{request} would change the measurement, which could break this strategy's "
            f"guarantees. {remedy}"
        )

    def _exact_if_useful(self, request: CircuitRequest) -> MeasurementCircuit | None:
        """The exact circuit, unless the states are wide and it is far too long to be chosen.

        In that case the result is None, and the caller uses an inexact circuit.
        """
        representations = self.representations
        if not representations.is_wide:
            return self._exact(request)
        is_optional = request.compares and representations.has_inexact_circuits
        limit = request.max_gates
        if limit is None and is_optional:
            limit = methods.MAX_GATES if representations.prefers_mps else _MAX_COMPARED_GATES
        try:
            if limit is not None and not self._may_be_within(request, limit):
                return None
            exact = self._exact(request)
            is_too_long = request.compares and limit is not None and exact.two_qubit_gates > limit
            return None if is_too_long else exact
        except TooLargeError as error:
            if limit is not None:
                return None
            if not representations.has_inexact_circuits:
                raise
            raise TooLargeError(
                f"{error} result.to_circuit(max_two_qubit_gates=0) reads each qubit alone; "
                "pass that to verify(circuit=...)."
            ) from None
        except InvalidInputError:
            # The device may lack the connected qubits that only the exact circuit needs.
            if is_optional:
                return None
            raise

    def _may_be_within(self, request: CircuitRequest, limit: int) -> bool:
        # The last families have the quickest tests.
        families = reversed(self.families.values())
        return any(each.is_exact and each.may_be_within(request.effort, limit) for each in families)

    def _exact(self, request: CircuitRequest) -> MeasurementCircuit:
        """The shortest exact circuit of any family.

        If it misses the budget, a longer search is made.
        """
        families = list(self.families.values())
        leader = next(family for family in families if family.is_exact)
        placement = leader.placement(request)
        key = request.effort, placement.sparse_edges, request.may_widen
        if key not in self._exact_circuits:
            record = None
            is_dense_slow = self.representations.num_qubits in _SLOW_DENSE_QUBITS
            if is_dense_slow and self.representations.marginals is not None:
                families.reverse()  # The chain is quick, and spares most of the dense search.
            for family in [leader] if leader.is_exclusive else families:
                fewer_than = np.inf if record is None else record.two_qubit_gates
                if fewer_than > 0 and family.is_exact:
                    record = family.exact(request, placement, fewer_than) or record
            if record is None:
                raise methods.no_match()
            self._exact_circuits[key] = self.representations.as_optimal(record)

        record = self._exact_circuits[key]
        is_over = request.max_gates is not None and record.two_qubit_gates > request.max_gates
        if is_over and leader.may_fit_within(request):
            return self._exact(CircuitRequest(request.site, EFFORTS["fitted"], keeps_width=True))
        return self.family_of(record).suited(request.site.placed(record, placement), request.site)

    def _remedy(self, exact: MeasurementCircuit | None) -> str:
        """What to do instead of asking for a budget."""
        if exact is not None:
            return (
                f"The exact circuit has {exact.two_qubit_gates} two-qubit gates; allow that many."
            )
        try:
            if self._may_be_within(CircuitRequest(Site()), methods.MAX_GATES):
                return "Leave max_two_qubit_gates out for the exact circuit."
        except TooLargeError:
            pass
        return "The exact circuit is too large to build, so use fewer qubits."
