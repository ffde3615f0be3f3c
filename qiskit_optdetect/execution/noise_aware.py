"""Choose the circuit, and the meaning of its bits, that does best under noise.

Scores are computed from the model, preparation and readout included. Nothing is run, so a choice
cannot be flattered by the luck of shots, and nothing is sent to the backend.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from qiskit.providers import BackendV2

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.execution import noise, noisy_simulation, state_trial, survival
from qiskit_optdetect.execution.noise import Noise
from qiskit_optdetect.execution.noisy_simulation import NoisySimulation
from qiskit_optdetect.execution.trial import Trial
from qiskit_optdetect.synthesis import placement, user_circuits
from qiskit_optdetect.synthesis.coupling import Coupling
from qiskit_optdetect.synthesis.decoders import TableDecoder
from qiskit_optdetect.synthesis.methods import EFFORTS
from qiskit_optdetect.synthesis.record import MeasurementCircuit
from qiskit_optdetect.synthesis.selection import CircuitSelector
from qiskit_optdetect.synthesis.separable import circuits as separable
from qiskit_optdetect.synthesis.separable import prediction
from qiskit_optdetect.synthesis.variational import budget

NAME = "noise_aware"
_MAX_DENSE_GATES = 1000  # A longer dense circuit takes minutes to simulate, and has no chance.


class _Candidate(NamedTuple):
    """A circuit with the decoder that is best under noise, and its confusion matrix there."""

    trial: Trial
    noisy: Array
    #: Whether that matrix is only a rough estimate.
    is_estimate: bool = False


def best_circuit(
    selector: CircuitSelector, backend: BackendV2, max_gates: int | None, coupling_map: Coupling
) -> MeasurementCircuit:
    """See `DiscriminationResult.to_circuit`."""
    if backend is None:
        raise InvalidInputError("method='noise_aware' needs a noise model. Pass backend=.")
    selector.solved.source.space.require_qubits("run a circuit on")
    selector.require_unconstrained("method='noise_aware'", "Use method='auto' with the backend.")
    placement.require_backend(backend, 1)
    search = _short_candidates if selector.can_search else _wide_candidates
    gains = selector.gains
    best, best_score = None, -np.inf
    for candidate in search(selector, backend, max_gates, coupling_map):
        score = float(np.vdot(gains, candidate.noisy))
        if score > best_score + tolerances.BUDGET * np.ptp(gains):
            best, best_score = candidate, score
    if best is None:  # Then there is no noise, or the budget allows no circuit.
        return selector.build(EFFORTS["auto"], backend, max_gates, coupling_map)
    return _described(selector, best)


def _short_candidates(
    selector: CircuitSelector, backend: BackendV2, max_gates: int | None, coupling_map: Coupling
) -> Iterator[_Candidate]:
    """On a few qubits: the best circuit for each number of gates, up to the exact one."""
    plan = selector.plan(EFFORTS["auto"], backend, coupling_map)
    longest = selector.on_plan(plan, EFFORTS["auto"], max_gates)
    layout = plan.placement.layout
    errors = noise.of_backend(backend, sorted(layout))
    if errors is None:
        return
    if len(layout) > noisy_simulation.MAX_QUBITS:
        raise _too_wide(len(layout))
    spec = plan.spec or selector.dense_spec()
    counts = range(min(longest.two_qubit_gates, budget.MAX_GATES + 1))
    records = [selector.budgeted(spec, plan.placement.edges, count) for count in counts]
    on_all_qubits = state_trial.unprepared(selector, replace(longest, layout=layout), backend)
    trial = state_trial.prepared(selector, on_all_qubits)
    states = trial.simulation(errors)
    for record in (*records, longest):
        (measurement,) = trial.device.compiled([record.circuit])
        record = placement.placed(record, plan.placement, backend)
        candidate = _with_best_table(
            selector, replace(trial, record=record, measurement=measurement), states
        )
        assert candidate is not None
        yield candidate


def _wide_candidates(
    selector: CircuitSelector, backend: BackendV2, max_gates: int | None, coupling_map: Coupling
) -> Iterator[_Candidate]:
    """Beyond them: each qubit read alone, the dynamic circuit and the exact one."""
    if coupling_map is not None:
        raise InvalidInputError("backend and coupling_map were both given. Pass one of them.")
    width = selector.solved.source.space.num_qubits
    alone = placement.place_alone(width, backend)
    errors = noise.of_backend(backend, sorted(alone.layout))
    if errors is None:
        return
    is_product = selector.marginals is not None
    if is_product:
        yield _gate_free(selector, backend, alone, errors)
    if (
        is_product
        and selector.solved.source.states.ranks.sum() == 2
        and placement.has_feed_forward(backend)
    ):
        dynamic = selector.exact_within(EFFORTS["dynamic"], None, 0, None)
        if dynamic is not None and dynamic.is_dynamic:
            yield _exact(selector, placement.placed(dynamic, alone, backend), backend)
    if is_product and max_gates is None and not selector.needs_chain:
        max_gates = _MAX_DENSE_GATES
    try:
        exact = selector.exact_within(EFFORTS["auto"], backend, max_gates, None)
    except InvalidInputError:  # Such as too few connected qubits.
        if not is_product:
            raise
        return
    if exact is not None:
        candidate = _exact(selector, exact, backend)
        if candidate.is_estimate and not is_product:
            raise _too_wide(exact.circuit.num_qubits)
        yield candidate


def _too_wide(width: int) -> InvalidInputError:
    return InvalidInputError(
        f"'noise_aware' simulates at most {noisy_simulation.MAX_QUBITS} qubits at once, and this "
        f"circuit on {width} qubits needs more. Use method='auto' with the backend."
    )


def _exact(selector: CircuitSelector, record: MeasurementCircuit, backend: BackendV2) -> _Candidate:
    trial = state_trial.unprepared(selector, record, backend)
    errors = noise.of_backend(backend, trial.device.qubits)
    if errors is None:
        return _Candidate(trial, selector.solved.confusion)
    candidate = None
    if record.is_chain or len(trial.device.qubits) <= noisy_simulation.MAX_QUBITS:
        trial = state_trial.prepared(selector, trial)
        candidate = _with_best_table(selector, trial, trial.simulation(errors))
    if candidate is not None:
        return candidate
    estimate = survival.estimated_confusion(trial, errors, selector.solved.confusion)
    return _Candidate(trial, estimate, is_estimate=True)


def _with_best_table(
    selector: CircuitSelector, trial: Trial, states: NoisySimulation
) -> _Candidate | None:
    """With each index read as the outcome that gains most from it."""
    decoder = trial.record.decoder
    assert isinstance(decoder, TableDecoder)
    indices = states.index_probabilities(trial.measurement, decoder)
    if indices is None:
        return None
    table = (indices.T @ selector.gains).argmax(axis=1)
    record = replace(trial.record, decoder=replace(decoder, table=table))
    return _Candidate(replace(trial, record=record), indices @ np.eye(decoder.num_outcomes)[table])


def _gate_free(
    selector: CircuitSelector, backend: BackendV2, alone: placement.Placement, errors: Noise
) -> _Candidate:
    """The most telling qubits go where the readout is best, and the decoder knows all errors."""
    assert selector.marginals is not None
    spreads = separable.bloch_vectors(selector.marginals).var(axis=1).sum(axis=1)
    ranks = np.argsort(np.argsort(-np.round(spreads / tolerances.ALIKE), kind="stable"))
    layout = tuple(alone.layout[rank] for rank in ranks)
    flips = np.array([errors.readout(qubit)[[0, 1], [1, 0]] for qubit in layout])
    record = replace(separable.readout(selector.marginals, selector.gains, flips), layout=layout)
    trial = state_trial.prepared(selector, state_trial.unprepared(selector, record, backend))
    chances = noisy_simulation.chances_of_one(errors, trial.inputs, trial.measurement)
    decoder = separable.decoder_for(chances, selector.gains)
    noisy = prediction.confusion(chances, decoder, selector.solved.source.priors)
    return _Candidate(replace(trial, record=replace(record, decoder=decoder)), noisy.matrix)


def _described(selector: CircuitSelector, best: _Candidate) -> MeasurementCircuit:
    """The winner's record, with its figures."""
    record = replace(best.trial.record, method=NAME)
    if best.is_estimate:  # It is the exact circuit, as it was.
        return survival.with_times(best.trial, record)
    if best.trial.is_separable:
        record = selector.with_figures(record)
    elif selector.can_search:
        record = selector.inexact(replace(record, is_chain=False))
    else:
        measured = user_circuits.followed(selector, record)
        assert measured is not None  # It was followed under noise.
        performance = selector.performance(measured.confusion.matrix)
        record = replace(record, exact=False, performance=performance).signed()
    assert record.performance is not None
    noisy_success = selector.performance(best.noisy).success_probability
    performance = record.performance._replace(noisy_success_probability=noisy_success)
    return survival.with_times(best.trial, replace(record, performance=performance))
