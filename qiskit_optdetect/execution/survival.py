"""How much of a circuit's advantage over guessing survives on a device, and how long it takes."""

import numpy as np

from qiskit_optdetect.core import simulation, tolerances
from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.devices import noise, timing
from qiskit_optdetect.devices.noise import Noise
from qiskit_optdetect.exceptions import warn
from qiskit_optdetect.execution.trial import Trial
from qiskit_optdetect.strategies.objective import full_gains
from qiskit_optdetect.strategies.scoring import Form
from qiskit_optdetect.synthesis.placement import Site
from qiskit_optdetect.synthesis.record import MeasurementCircuit
from qiskit_optdetect.synthesis.selection import CircuitSelector

_SAFE_FIDELITY = 0.8  # A circuit that has no error this often needs no closer look.
# A dense circuit beyond these takes long to simulate, so its loss is estimated.
_MAX_SIMULATED_QUBITS = 5
_MAX_SIMULATED_PARTS = 32


def assessed(
    selector: CircuitSelector, record: MeasurementCircuit, site: Site
) -> MeasurementCircuit:
    """`record` with its duration on the device, after a warning if it would lose much there."""
    if site.device is None or record.layout is None:
        return record
    errors = noise.of_device(site.device, sorted(record.layout))
    if errors is None:
        return record
    trial = Trial.of(selector, record, site)
    if _fidelity(trial, errors) < _SAFE_FIDELITY:
        is_small = (
            record.circuit.num_qubits <= _MAX_SIMULATED_QUBITS
            and selector.solved.source.states.ranks.sum() <= _MAX_SIMULATED_PARTS
        )
        noisy = None
        if trial.family.is_narrow or is_small:
            noisy = trial.prepared().noisy_confusion(errors)
        ideal = selector.forms.ideal_confusion(record)
        warn_if_lost(trial, errors, ideal, None if noisy is None else noisy.matrix)
    return with_times(trial, record)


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
    if advantage <= tolerances.GRADE * trial.solved.significant_range or kept >= advantage / 2:
        return
    duration, t2 = _times(trial)
    times = (
        f" It takes {1e6 * duration:.0f} µs, and T2 is {1e6 * t2:.0f} µs."
        if duration and t2
        else ""
    )
    condition = "" if is_unconstrained else ", for a strategy without constraints"
    warn(
        f"On {trial.compiler.device.name}, this circuit with {trial.record.two_qubit_gates:,} "
        f"two-qubit gates is {verb} to lose over half of its advantage over guessing: its success "
        f"falls from {np.vdot(success, ideal):.3f} to {np.vdot(success, noisy):.3f}.{times} "
        f"to_circuit('noise_aware', backend=...) finds the best circuit under noise{condition}."
    )


def with_times(trial: Trial, record: MeasurementCircuit) -> MeasurementCircuit:
    """`record`, which has the gates of `trial`, with its duration and T2."""
    duration, t2 = _times(trial)
    return record.with_performance(duration=duration, t2=t2)


def _fidelity(trial: Trial, errors: Noise) -> float:
    """The chance that no gate, no wait and no reading of the measurement has an error."""
    fidelity = 1.0
    for operation, qubits, bit in simulation.flattened(errors.steps(trial.measurement)):
        channel = errors.superoperator(operation, qubits)
        if channel is not None:
            fidelity *= channel.trace().real / len(channel)
        if bit >= 0:
            fidelity *= errors.readout(qubits[0], operation).trace() / 2
    return fidelity


def _times(trial: Trial) -> tuple[float | None, float | None]:
    """The circuit's longest path, and the median T2 of its qubits. None where unknown."""
    device = trial.compiler.device
    duration = timing.duration(trial.measurement, device)
    t2 = [device.coherence_times(qubit)[1] for qubit in trial.compiler.qubits]
    return duration or None, float(np.median(t2)) if np.isfinite(t2).all() else None
