"""How much of a circuit's advantage over guessing survives on a device, and how long it takes."""

from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np
from qiskit.providers import BackendV2

from qiskit_optdetect.core import scheduling, simulation, tolerances
from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.exceptions import warn
from qiskit_optdetect.execution import noise, state_trial
from qiskit_optdetect.execution.noise import Noise
from qiskit_optdetect.execution.trial import Trial
from qiskit_optdetect.strategies.objective import full_gains
from qiskit_optdetect.strategies.scoring import Form
from qiskit_optdetect.synthesis.record import MeasurementCircuit
from qiskit_optdetect.synthesis.selection import CircuitSelector

_SAFE_FIDELITY = 0.8  # A circuit that has no error this often needs no closer look.
# A dense circuit beyond these takes long to simulate, so its loss is estimated.
_MAX_SIMULATED_QUBITS = 5
_MAX_SIMULATED_PARTS = 32


def assessed(
    selector: CircuitSelector, record: MeasurementCircuit, backend: BackendV2
) -> MeasurementCircuit:
    """`record` with its duration on `backend`, after a warning if it would lose much there."""
    errors = None if record.layout is None else noise.of_backend(backend, sorted(record.layout))
    if errors is None:
        return record
    trial = state_trial.unprepared(selector, record, backend)
    if _fidelity(trial, errors) < _SAFE_FIDELITY:
        is_small = (
            record.circuit.num_qubits <= _MAX_SIMULATED_QUBITS
            and selector.solved.source.states.ranks.sum() <= _MAX_SIMULATED_PARTS
        )
        noisy = None
        if record.is_chain or is_small:
            noisy = state_trial.prepared(selector, trial).noisy_confusion(errors)
        warn_if_lost(trial, errors, ideal_confusion(trial), None if noisy is None else noisy.matrix)
    return with_times(trial, record)


def ideal_confusion(trial: Trial) -> Array:
    """Of a circuit that this result made."""
    performance = trial.record.performance
    assert performance is not None
    return trial.solved.confusion if performance.confusion is None else performance.confusion


def estimated_confusion(trial: Trial, errors: Noise, ideal: Array) -> Array:
    """A rough figure for any size: one error anywhere leaves an answer that ignores the state."""
    fidelity = _fidelity(trial, errors)
    confusion: Array = fidelity * ideal + (1 - fidelity) * trial.solved.source.priors @ ideal
    return confusion


def warn_if_lost(trial: Trial, errors: Noise, ideal: Array, noisy: Array | None) -> None:
    """Warn if over half of the advantage is lost. Without a `noisy` matrix, that is estimated."""
    scoring = trial.solved.scoring
    success = scoring.weights("success", trial.solved.source.priors)
    is_unconstrained = scoring.form is Form.UNCONSTRAINED
    gains = full_gains(scoring.gains)[0] if is_unconstrained else success
    verb = "predicted"
    if noisy is None:
        noisy, verb = estimated_confusion(trial, errors, ideal), "roughly estimated"
    guess = gains.sum(axis=0).max()
    advantage, kept = np.vdot(gains, ideal) - guess, np.vdot(gains, noisy) - guess
    if advantage <= tolerances.GRADE * trial.solved.stake or kept >= advantage / 2:
        return
    duration, t2 = _times(trial)
    timing = (
        f" It takes {1e6 * duration:.0f} µs, and T2 is {1e6 * t2:.0f} µs."
        if duration and t2
        else ""
    )
    condition = "" if is_unconstrained else ", for a strategy without constraints"
    warn(
        f"On {trial.device.backend.name}, this circuit with {trial.record.two_qubit_gates:,} "
        f"two-qubit gates is {verb} to lose over half of its advantage over guessing: its success "
        f"falls from {np.vdot(success, ideal):.3f} to {np.vdot(success, noisy):.3f}.{timing} "
        f"to_circuit('noise_aware', backend=...) finds the best circuit under noise{condition}."
    )


def with_times(trial: Trial, record: MeasurementCircuit) -> MeasurementCircuit:
    """`record`, which has the gates of `trial`, with its duration and T2."""
    assert record.performance is not None
    duration, t2 = _times(trial)
    return replace(record, performance=record.performance._replace(duration=duration, t2=t2))


def _fidelity(trial: Trial, errors: Noise) -> float:
    """The chance that no gate and no reading of the measurement has an error."""
    fidelity = 1.0
    for operation, qubits, bit in simulation.flattened(simulation.steps(trial.measurement)):
        channel = errors.superoperator(operation, qubits)
        if channel is not None:
            fidelity *= channel.trace().real / len(channel)
        if bit >= 0:
            fidelity *= errors.readout(qubits[0]).trace() / 2
    return fidelity


def _times(trial: Trial) -> tuple[float | None, float | None]:
    """The circuit's longest path, and the median T2 of its qubits. None where unknown."""
    target = trial.device.backend.target
    free_at: dict[tuple[str, int], float] = defaultdict(float)
    for step in simulation.steps(trial.measurement):
        wires = [("qubit", qubit) for qubit in step.qubits]
        wires += [("bit", bit) for bit in scheduling.bits_of(step)]
        end = max(free_at[wire] for wire in wires)
        for operation, qubits, _ in simulation.flattened([step]):
            known = target.get(operation.name, {}).get(tuple(qubits))
            end += getattr(known, "duration", None) or 0.0
        free_at.update(dict.fromkeys(wires, end))
    properties = target.qubit_properties
    known_t2: list[Any] = (
        [getattr(properties[q], "t2", None) for q in trial.device.qubits] if properties else []
    )
    t2 = float(np.median(known_t2)) if known_t2 and all(known_t2) else None
    return max(free_at.values()) or None, t2
