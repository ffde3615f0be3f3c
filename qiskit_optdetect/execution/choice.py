"""Choose the circuit, and the meaning of its bits, that does best under a device's noise model.

Scores are computed from the model, preparation and readout included. Nothing is run, so a choice
cannot be flattered by the luck of shots, and nothing is sent to the backend.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qiskit_optdetect.core import progress, tolerances
from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.devices import noise, noisy_simulation
from qiskit_optdetect.devices.noisy_simulation import NoisySimulation
from qiskit_optdetect.exceptions import InvalidInputError, warn
from qiskit_optdetect.execution import survival
from qiskit_optdetect.execution.trial import Trial
from qiskit_optdetect.synthesis.decoding.decoders import rules_of
from qiskit_optdetect.synthesis.family import CircuitRequest, rough_noise
from qiskit_optdetect.synthesis.layout.placement import Site
from qiskit_optdetect.synthesis.methods import EFFORTS
from qiskit_optdetect.synthesis.record import MeasurementCircuit
from qiskit_optdetect.synthesis.selection import CircuitSelector

NOISE_AWARE = "noise_aware"
# The angles of the best few circuits are adjusted to the noise, each a few times.
_ADJUSTED = _ADJUSTMENTS = 2


class _Scored(NamedTuple):
    """A circuit with the decoder that is best under noise, and its confusion matrix there."""

    trial: Trial
    noisy: Array
    #: Whether that matrix is only a rough estimate.
    is_estimate: bool = False

    @property
    def num_rules(self) -> int:
        return len(rules_of(self.trial.record.decoder))


def under_noise(selector: CircuitSelector, request: CircuitRequest) -> MeasurementCircuit:
    """The best circuit on the device of `request`. See `DiscriminationResult.to_circuit`."""
    device = request.site.device
    if device is None:
        raise InvalidInputError("method='noise_aware' needs a noise model. Pass backend=.")
    selector.solved.source.space.require_qubits("run a circuit on")
    require_linear(selector, request.site, "method='noise_aware'")
    best_qubits = sorted(request.site.alone(selector.representations.num_qubits).layout)
    if not selector.solved.scoring.is_linear:  # Then its answer never varies, whatever the noise.
        return selector.build(request)
    if noise.of_device(device, best_qubits) is None:
        if not device.states_its_noise:
            warn(
                f"{device.name} gives no data on its noise, so 'noise_aware' assumes none. "
                "result.tune(backend=...) finds the best circuit from shots on the device."
            )
        return selector.build(request)

    scorer = _Scorer(selector, request)
    candidates = selector.candidates(request._replace(compares=True))
    scored = [*map(scorer.scored, progress.counted(candidates, "simulating candidate"))]
    has_constraints = bool(selector.solved.scoring.constraints)
    if not all(each.is_estimate for each in scored):
        # An estimate cannot keep a promise, and it leaves out the noise of the preparation.
        may_compete = selector.representations.marginals is not None and not has_constraints
        scored = [each for each in scored if may_compete or not each.is_estimate]
    elif has_constraints:
        warn(
            f"These states are too entangled to be simulated under noise, so the constraints hold "
            f"on {device.name} only by a rough estimate. result.tune checks them with shots."
        )
    leaders = sorted(scored, key=lambda each: -selector.merit(each.noisy))[:_ADJUSTED]
    scored += [better for each in leaders for better in scorer.adjusted(each)]
    best = selector.best(scored, lambda each: each.noisy)
    # Each rule that is drawn at random has to earn its place.
    enough = selector.merit(best.noisy) - tolerances.WORTH_A_COIN
    rivals = [each for each in scored if selector.merit(each.noisy) >= enough]
    trial, noisy, is_estimate = min([best, *rivals], key=lambda each: each.num_rules)
    selector.require_met(noisy, f"circuit on {device.name}", "Use a less noisy backend")
    record = replace(trial.record, method=NOISE_AWARE)
    if not (is_estimate and record.exact):  # Otherwise it is the exact circuit, as it was.
        record = trial.family.with_figures(record)
    if not is_estimate:
        success = selector.representations.performance(noisy).success_probability
        record = record.with_performance(noisy_success_probability=success)
    return survival.with_times(trial, record)


def require_linear(selector: CircuitSelector, site: Site, request: str) -> None:
    """Refuse to choose a circuit for a device if the strategy allows only the exact circuit.

    `request` is what the message calls the user's call.
    """
    solved, device = selector.solved, site.device
    ranks = np.sum([povm.ranks for povm in solved.solution.povms], axis=0)
    if solved.scoring.is_linear or np.count_nonzero(ranks) == 1:
        return
    assert device is not None
    promises = solved.scoring.promises(solved.source.priors)
    certainty = next((each for each in promises if each.forbids), None)
    if certainty is None:
        # The remedy is the exact circuit. If there is none, this raises the reason for that.
        selector.build(CircuitRequest(site, EFFORTS["analytic"]))
        raise selector.refusal(request, "Use to_circuit(backend=...) for the exact circuit.")
    trial = Trial.of(selector, selector.build(CircuitRequest(site)), site)
    errors = noise.of_device(device, trial.compiler.qubits)
    if errors is None:
        expected = f"{device.name} states no noise, and verify measures the exact circuit's errors"
    else:
        predicted = survival.predicted_confusion(trial, errors)
        noisy, verb = survival.or_estimate(trial, errors, solved.confusion, predicted)
        figure = np.vdot(certainty.weights, noisy)
        expected = (
            f"on {device.name}, the exact circuit's {certainty.name} is {verb} to be {figure:.3g}"
        )
    raise InvalidInputError(
        f"{request} cannot keep this strategy's guarantees, for no noisy device is ever certain: "
        f"{expected}. {survival.allow_errors(certainty)}"
    )


class _Scorer:
    """Follows circuits through the noise. Those on the same qubits share their prepared states."""

    def __init__(self, selector: CircuitSelector, request: CircuitRequest) -> None:
        self._selector, self._site = selector, request.site
        self._prepared: dict[tuple[tuple[int, ...], bool], NoisySimulation] = {}

    def adjusted(self, scored: _Scored) -> Iterator[_Scored]:
        """Versions of a circuit whose angles are ever better adjusted to the noise."""
        for _ in range(_ADJUSTMENTS):
            trial = scored.trial
            states = self._prepared.get(self._key(trial))
            if states is None:
                return
            record = trial.family.adjusted(trial.record, trial.measurement, states)
            if record is None:
                return
            scored = self.scored(record)
            yield scored

    def _key(self, trial: Trial) -> tuple[tuple[int, ...], bool]:
        return trial.compiler.placement.layout, trial.family.is_qubit_by_qubit(trial.record)

    def scored(self, record: MeasurementCircuit) -> _Scored:
        trial = Trial.of(self._selector, record, self._site)
        representations = self._selector.representations
        errors = noise.of_device(trial.compiler.device, trial.compiler.qubits)
        if errors is None:
            return _Scored(trial, representations.ideal_confusion(record))
        width, family = record.circuit.num_qubits, trial.family
        patterns = family.ideal_patterns(record)
        own_circuits = representations.solved.source.circuits
        has_short_preparations = representations.prefers_mps or (own_circuits and all(own_circuits))
        may_be_narrow = family.is_narrow or (patterns is not None and has_short_preparations)
        if may_be_narrow or width <= noisy_simulation.MAX_QUBITS:
            key = self._key(trial)
            if key not in self._prepared:
                self._prepared[key] = trial.prepared().simulation(errors)
            found = family.read_for_noise(record, trial.measurement, self._prepared[key])
            if found is not None:
                return _Scored(replace(trial, record=found[0]), found[1])
        if patterns is not None:
            placement = trial.compiler.placement
            rough = rough_noise(errors, placement.layout, placement.edges, 0)
            record, noisy = family.read_for(record, rough.blurred(patterns, record.two_qubit_gates))
            return _Scored(replace(trial, record=record), noisy, is_estimate=True)
        if not (representations.is_wide and representations.has_inexact_circuits):
            raise InvalidInputError(
                f"'noise_aware' simulates at most {noisy_simulation.MAX_QUBITS} qubits at once, "
                f"and this circuit on {width} qubits needs more. Use method='auto' instead."
            )
        ideal = representations.ideal_confusion(record)
        return _Scored(trial, survival.estimated_confusion(trial, errors, ideal), is_estimate=True)
