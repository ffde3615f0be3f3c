"""The table of methods for channels, with what each costs, and the loop that tries them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.limits import COMPLEX_BYTES, fits_in_memory
from qiskit_optdetect.core.linalg import Array, dagger, root_rows
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.inputs.channels.kraus import MAX_GATE_DIM
from qiskit_optdetect.model.channel_set import ChannelSet
from qiskit_optdetect.model.scheme import Scheme
from qiskit_optdetect.model.spaces import Space
from qiskit_optdetect.solvers.blocks.sdp import BlockSDP
from qiskit_optdetect.solvers.blocks.solving import solve_whole
from qiskit_optdetect.solvers.channels import combs, pair, probes, small_reference, unitaries
from qiskit_optdetect.solvers.channels.bounds import (
    AngleBound,
    ChannelBound,
    ProbeBound,
    SpanBound,
    TesterBound,
    tester_sdp,
)
from qiskit_optdetect.solvers.channels.sdp import ChannelSDP, solve_by_interior_point
from qiskit_optdetect.solvers.channels.solved import SolvedChannels
from qiskit_optdetect.solvers.general import rough
from qiskit_optdetect.solvers.general.faces import face_of
from qiskit_optdetect.solvers.progress import Report
from qiskit_optdetect.solvers.request import Options
from qiskit_optdetect.solvers.sdp import INFEASIBLE, Dual
from qiskit_optdetect.solvers.solution import BestSoFar, Solution
from qiskit_optdetect.solvers.solved import Solved
from qiskit_optdetect.strategies import MaximumConfidence, MinimumError, OneWayLOCC
from qiskit_optdetect.strategies.scoring import Form, Scoring, Strategy

MAX_ADAPTIVE_USES = 10_000
_MAX_WORK = 1.5e11  # Operations in one step: a few seconds, of which a run takes about 20.
# Sizes are computed for at most this many uses, which is already far too large.
_MAX_COUNTED_USES = 16
# The limits on the dimension of all inputs and outputs together. That for adaptive uses is lower,
# because they need far more steps.
_MAX_TESTER_DIM, _MAX_COMB_DIM = 256, 100


@dataclass(frozen=True)
class ChannelProblem:
    """Channels, what is optimised, and the user's own probe if that is fixed."""

    channels: ChannelSet
    strategy: Strategy
    scoring: Scoring
    probe: Array | None = None
    #: The most reference qubits that the probe may have.
    reference_limit: int | None = None

    @classmethod
    def of(
        cls,
        channels: ChannelSet,
        strategy: Strategy,
        probe: Array | None,
        reference_limit: int | None,
    ) -> "ChannelProblem":
        """State the problem. Refuse it if it is too large, or if its strategy does not suit."""
        if getattr(strategy, "ppt", None) is not None or isinstance(strategy, OneWayLOCC):
            raise InvalidInputError(
                "ppt does not go with channels, nor does OneWayLOCC. Leave it out, or solve for "
                "result.detector.ensemble with OptimalDiscrimination, which keeps the probe."
            )
        if isinstance(strategy, MaximumConfidence) and probe is None:
            raise InvalidInputError(
                "MaximumConfidence does not choose a probe. Pass probe=, such as a maximally "
                "entangled state, which allows the highest confidences; or use ErrorMargin."
            )
        # A scoring looks only at the priors and the labels.
        count = len(channels)
        source = channels.as_source(Factors(np.ones((count, 1)), np.ones(count, int)), Space((1,)))
        problem = cls(channels, strategy, strategy._for_solving(source), probe, reference_limit)
        if reference_limit is not None:
            problem._require_searchable()
        affordable_methods(problem)
        return problem

    def _require_searchable(self) -> None:
        """Refuse what the search for a probe with a small reference cannot do."""
        if self.probe is not None:
            raise InvalidInputError(
                "reference_qubits limits the search for a probe, but probe= fixes one. Pass only "
                "one of them."
            )
        if self.channels.adaptive:
            raise InvalidInputError(
                "reference_qubits needs the uses side by side. Leave adaptive=True out."
            )
        if self.scoring.form is not Form.UNCONSTRAINED:
            raise InvalidInputError(
                f"reference_qubits does not go with {type(self.strategy).__name__}, for it needs "
                "a strategy without constraints, such as MinimumError. Pass a probe of your own "
                "with probe= instead."
            )

    @property
    def aim(self) -> float:
        """The gap to reach, as a share of the objective's range."""
        channels = self.channels
        is_comb = channels.adaptive and not channels.are_two_unitaries
        return tolerances.COMB_GAP if is_comb and channels.uses > 2 else tolerances.CHANNEL_GAP

    @property
    def has_span_methods(self) -> bool:
        """Whether it is minimum error with the uses side by side, and with a free probe.

        Then it can be solved on the span of the Kraus operators, which is often small.
        """
        return self.strategy == MinimumError() and not self.channels.adaptive and self.probe is None


class Proposal(NamedTuple):
    """A scheme to try."""

    scheme: Scheme
    #: A bound, or a function that computes one from the scheme's best measurement.
    proof: ChannelBound | Callable[[Solved], ChannelBound]
    #: A guess at that measurement, if the method has found one on the way.
    guess: Solution | None = None


class _ProblemSize(NamedTuple):
    """The sizes of a problem, for all uses together."""

    channels: int
    inputs: int
    outputs: int
    #: The Kraus operators of all channels, and the most dimensions that they can span.
    kraus: int
    span: int

    @classmethod
    def of(cls, channels: ChannelSet) -> "_ProblemSize":
        uses = min(channels.uses, _MAX_COUNTED_USES)
        inputs, outputs = channels.input_dim**uses, channels.output_dim**uses
        kraus = sum(len(operators) ** uses for operators in channels.kraus)
        return cls(len(channels), inputs, outputs, kraus, min(kraus, inputs * outputs))


class _MethodCost(NamedTuple):
    """The operations in one step, and the numbers that a method holds."""

    work: float
    entries: int


class ChannelAlgorithm(NamedTuple):
    """A row of the table. `cost` is None where it does not apply."""

    cost: Callable[[ChannelProblem, _ProblemSize], _MethodCost | None]
    run: Callable[[ChannelProblem, Report], Iterator[Proposal]]


def solve(problem: ChannelProblem, report: Report) -> SolvedChannels:
    """The first experiment that is within the gap of a bound, or else the best of all."""
    channels = problem.channels
    best = BestSoFar[tuple[Scheme, Solved], ChannelBound]()
    refusal = InvalidInputError(INFEASIBLE)
    proposals = (
        each for method in affordable_methods(problem) for each in method.run(problem, report)
    )
    for scheme, proof, guess in proposals:
        try:
            outputs = scheme.outputs(channels)
            detector = solve_whole(
                outputs, problem.strategy, problem.scoring, Options(report), guess
            )
        # With a small reference, the constraints may be infeasible.
        except InvalidInputError as error:
            refusal = error
            continue
        bound = proof(detector) if callable(proof) else proof
        best.add_answer((scheme, detector), detector.primal_value)
        best.add_proof(bound, bound.value)
        if best.gap <= problem.aim * problem.scoring.scale / 2:
            break
    if best.answer is None or best.proof is None:
        raise refusal
    solved = SolvedChannels(channels, *best.answer, best.proof, problem.reference_limit)
    return small_reference.within_limit(solved)


def affordable_methods(problem: ChannelProblem) -> list[ChannelAlgorithm]:
    """The algorithms that can solve the problem in time, from the quickest on."""
    costs = _affordable_costs(problem)
    if not costs:
        raise _too_large(problem)
    return sorted(costs, key=costs.__getitem__)


def _affordable_costs(problem: ChannelProblem) -> dict[ChannelAlgorithm, _MethodCost]:
    size = _ProblemSize.of(problem.channels)
    costs = {}
    for method in METHODS:
        cost = method.cost(problem, size)
        if cost and cost.work <= _MAX_WORK and fits_in_memory(COMPLEX_BYTES * cost.entries):
            costs[method] = cost
    return costs


def _too_large(problem: ChannelProblem) -> InvalidInputError:
    """The error for a problem that is too large. It names only remedies that would work."""
    channels = problem.channels

    def is_affordable(uses: int, adaptive: bool) -> bool:
        changed = replace(channels, uses=uses, adaptive=adaptive and uses > 1)
        return bool(_affordable_costs(replace(problem, channels=changed)))

    fewer = [*range(1, min(channels.uses, _MAX_COUNTED_USES)), MAX_ADAPTIVE_USES]
    allowed = [uses for uses in fewer if is_affordable(uses, channels.adaptive)]
    remedy = "Use fewer qubits or channels."
    if allowed:
        remedy = f"With this strategy they allow at most uses={allowed[-1]:_}."
    is_probe_free = problem.probe is None and problem.reference_limit is None
    if channels.are_two_unitaries and is_probe_free and is_affordable(channels.uses, True):
        remedy += " With adaptive=True they do just as well, and allow this many."
    elif channels.adaptive and is_affordable(channels.uses, False):
        remedy += " Side by side, without adaptive=True, they allow this many."
    if allowed and channels.adaptive and channels.inputs == channels.outputs:
        remedy += " You can also repeat a noisy gate with power(k), and pass that as one use."
    return InvalidInputError(
        f"{len(channels)} channels from dimension {channels.input_dim} to {channels.output_dim} "
        f"with uses={channels.uses} are too large. {remedy}"
    )


def _with_choi(size: _ProblemSize, work: float, entries: int) -> _MethodCost | None:
    """Add the cost of the Choi matrices of all uses; None if those are too large."""
    choi_entries = size.kraus * size.inputs * size.outputs
    if max(size.inputs, size.outputs) > MAX_GATE_DIM or 2 * size.span * choi_entries > _MAX_WORK:
        return None
    return _MethodCost(work, entries + 5 * choi_entries)


def _fixed_probe_cost(problem: ChannelProblem, size: _ProblemSize) -> _MethodCost | None:
    return None if problem.probe is None else _with_choi(size, 0, 0)


def _fixed_probe(problem: ChannelProblem, report: Report) -> Iterator[Proposal]:
    assert problem.probe is not None
    yield Proposal(Scheme(problem.probe), lambda detector: ProbeBound(detector.dual_bound))


def _angle_cost(problem: ChannelProblem, size: _ProblemSize) -> _MethodCost | None:
    channels = problem.channels
    if not channels.are_two_unitaries or problem.has_span_methods or problem.probe is not None:
        return None
    if channels.adaptive:
        return _MethodCost(0, 0) if channels.uses <= MAX_ADAPTIVE_USES else None
    return _with_choi(size, 0, 0)


def _angle(problem: ChannelProblem, report: Report) -> Iterator[Proposal]:
    channels = problem.channels
    if channels.adaptive:
        (first,), (second,) = channels.kraus
        scheme = unitaries.in_turn(first, second, channels.uses)
    else:
        scheme = Scheme(probes.standardised(_probe_of_unitaries(channels)))
    yield Proposal(scheme, partial(AngleBound.of, channels))


def _probe_of_unitaries(channels: ChannelSet) -> Array:
    first, second = (dagger(row.reshape(channels.shape)) for row in channels.choi().rows)
    return unitaries.Eigenphases.of(first, second).probe


def _on_span(
    search: Callable[[ChannelSDP, Report], tuple[Array, Array]],
    problem: ChannelProblem,
    report: Report,
) -> Iterator[Proposal]:
    """Run `search` on the span of the Choi matrices, and propose probes near the one it finds.

    The probes with the fewest reference qubits come first.
    """
    channels = problem.channels
    span, on_span, discarded = channels.choi().on_span()
    sdp = ChannelSDP.of(on_span.scaled(channels.priors), span, channels.shape)
    probe, dual = search(sdp, report)
    bound = SpanBound.of(channels, sdp, span, discarded, dual)
    if bound.value >= 1:  # Y = Σ C_i proves that nothing exceeds 1.
        trivial = SpanBound.of(channels, sdp, span, discarded, sdp.operators.sum(axis=0))
        bound = min(bound, trivial, key=lambda each: each.value)
    if bound.value <= channels.priors.max() + tolerances.GAP:  # No probe beats guessing.
        yield Proposal(Scheme(np.eye(1, sdp.input_dim)), bound)
    for scheme in _parallel_schemes(channels, sdp, probe):
        yield Proposal(scheme, bound)


def _parallel_schemes(channels: ChannelSet, sdp: ChannelSDP, probe: Array) -> Iterator[Scheme]:
    is_real = all(kraus.dtype.kind == "f" for kraus in channels.kraus)
    eigenbasis = unitaries.common_eigenbasis(channels)
    if eigenbasis is not None and len(probe) > 1:
        return map(Scheme, probes.without_reference(probe, eigenbasis))
    return map(Scheme, probes.candidates(sdp, probe, real=is_real))


def _eigenphases_cost(problem: ChannelProblem, size: _ProblemSize) -> _MethodCost | None:
    applies = problem.has_span_methods and problem.channels.are_two_unitaries
    return _with_choi(size, 0, 0) if applies else None


def _eigenphases(problem: ChannelProblem, report: Report) -> Iterator[Proposal]:
    probe = _probe_of_unitaries(problem.channels)
    return _on_span(lambda sdp, _: (probe, pair.dual_for(sdp, probe)), problem, report)


def _newton_cost(problem: ChannelProblem, size: _ProblemSize) -> _MethodCost | None:
    if not problem.has_span_methods or size.channels != 2 or problem.channels.are_two_unitaries:
        return None
    work = size.inputs**4 * (size.span**2 + 2 * size.inputs**2)
    if size.inputs <= 8:  # Its steps are fewer and lighter, so small problems always start with it.
        work = 0
    return _with_choi(size, work, size.inputs**2 * size.span * (size.span + 4 * size.outputs))


def _interior_point_cost(problem: ChannelProblem, size: _ProblemSize) -> _MethodCost | None:
    if not problem.has_span_methods or problem.channels.are_two_unitaries:
        return None
    count, inputs, outputs, _, span = size
    partial_traces = (200 + 8 * span**2) * inputs**2 * max(inputs, outputs)
    work = span**6 + 8 * span**4 * (count + inputs**2) + partial_traces
    return _with_choi(size, work, 2 * span**4 + (30 * count + 4 * inputs**2) * span**2)


def _testers_cost(problem: ChannelProblem, size: _ProblemSize) -> _MethodCost | None:
    dim = size.inputs * size.outputs
    limit = _MAX_COMB_DIM if problem.channels.adaptive else _MAX_TESTER_DIM
    if dim > limit or problem.channels.are_two_unitaries or problem.probe is not None:
        return None
    # The cost counts ten steps, because this method needs many. The constant lets the other methods
    # go first on small matrices.
    count = problem.scoring.num_outcomes
    return _with_choi(size, 1e8 + 1000 * count * dim**3, 30 * count * dim**2)


def _testers(problem: ChannelProblem, report: Report) -> Iterator[Proposal]:
    """Solve for the testers by the general methods, on the whole Choi matrices."""
    channels = problem.channels
    sdp = tester_sdp(channels, problem.scoring)
    # For uses side by side, the result also serves as the measurement, so it needs a tenth of the
    # gap.
    aim = problem.aim * sdp.scale / (3 if channels.adaptive else 10)
    face = face_of([sdp], report)
    methods = [rough.by_splitting, rough.by_interior_point]
    for found in rough.solutions(BlockSDP([sdp.on_face(face)]), methods, aim, report):
        testers, dual = found.povm, found.dual
        bound = TesterBound.of(channels, sdp, replace(dual, face=face))
        if sdp.is_disproved_by(bound.value, dual):
            raise InvalidInputError(INFEASIBLE)
        total = dagger(testers.rows) @ testers.rows
        # The operators sum to a comb only roughly. A slightly larger comb contains them all, so a
        # measurement that is at least as good exists for it.
        identity = np.eye(len(total))
        miss = total - sdp.normalisation.free_part(total) - sdp.normalisation.centre * identity
        comb = total + max(float(np.linalg.norm(miss, 2)), tolerances.ROUNDING) * identity
        for scheme in _schemes(channels, comb):
            guess = None if face.is_proper else _as_detector(channels, scheme, testers, dual)
            yield Proposal(scheme, bound, guess)


def _as_detector(
    channels: ChannelSet, scheme: Scheme, testers: Factors, dual: Dual
) -> Solution | None:
    """Turn the testers into a guess at the measurement; None unless the probe is invertible.

    For the probe A, the testers T and their dual point Y become the POVM A⁻† T A⁻¹ and A Y A†.
    """
    probe = scheme.probe
    is_square = not channels.adaptive and len(probe) == probe.shape[1]
    if not is_square or np.linalg.cond(probe) > 1 / tolerances.PRUNABLE:
        return None
    on_input = np.kron(probe, np.eye(channels.shape[1]))
    operator = on_input @ dual.operator @ dagger(on_input)
    rows = testers.rows @ np.kron(np.linalg.inv(probe), np.eye(channels.shape[1]))
    return Solution.of(testers.with_rows(rows), replace(dual, operator=operator))


def _schemes(channels: ChannelSet, comb: Array) -> Iterator[Scheme]:
    if channels.adaptive:
        return combs.candidates(comb, channels.input_dim, channels.output_dim)
    span, on_span, _ = channels.choi().on_span()
    probe = root_rows(combs.traced(comb, channels.shape[1]))
    return _parallel_schemes(channels, ChannelSDP.of(on_span, span, channels.shape), probe)


METHODS = [
    ChannelAlgorithm(_fixed_probe_cost, _fixed_probe),
    ChannelAlgorithm(_angle_cost, _angle),
    ChannelAlgorithm(_eigenphases_cost, _eigenphases),
    ChannelAlgorithm(_newton_cost, partial(_on_span, pair.solve)),
    ChannelAlgorithm(_interior_point_cost, partial(_on_span, solve_by_interior_point)),
    ChannelAlgorithm(_testers_cost, _testers),
]
