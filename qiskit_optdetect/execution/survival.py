"""How much of a circuit's advantage, and of its constraints, survives the noise of a device."""

import numpy as np

from qiskit_optdetect.core import simulation, tolerances
from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.devices import noise, timing
from qiskit_optdetect.devices.noise import Noise
from qiskit_optdetect.exceptions import warn
from qiskit_optdetect.execution.trial import Trial
from qiskit_optdetect.strategies.objective import Constraint
from qiskit_optdetect.strategies.scoring import Form
from qiskit_optdetect.synthesis.layout.placement import Site
from qiskit_optdetect.synthesis.record import MeasurementCircuit
from qiskit_optdetect.synthesis.selection import CircuitSelector

# A circuit that runs without any error at least this often is not simulated for a warning.
_SAFE_FIDELITY = 0.8
# A warning needs a miss of this share of the bound. For a bound of 0, it needs this probability.
_CLEAR_SHARE, _CLEAR_ERRORS = 0.1, 1e-3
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
    has_promises = selector.solved.scoring.promises(selector.solved.source.priors)
    if has_promises or _fidelity(trial, errors) < _SAFE_FIDELITY:
        ideal = selector.representations.ideal_confusion(record)
        warn_of_noise(trial, errors, ideal, predicted_confusion(trial, errors))
    return with_times(trial, record)


def predicted_confusion(trial: Trial, errors: Noise) -> Array | None:
    """P(j|i) on the device; None if that would take too long to compute."""
    is_small = (
        trial.record.circuit.num_qubits <= _MAX_SIMULATED_QUBITS
        and trial.solved.source.states.ranks.sum() <= _MAX_SIMULATED_PARTS
    )
    noisy = trial.prepared().noisy_confusion(errors) if trial.family.is_narrow or is_small else None
    return None if noisy is None else noisy.matrix


def or_estimate(
    trial: Trial, errors: Noise, ideal: Array, noisy: Array | None
) -> tuple[Array, str]:
    """The noisy confusion matrix, or else a rough estimate, with words that say which."""
    if noisy is None:
        return estimated_confusion(trial, errors, ideal), "roughly estimated"
    return noisy, "predicted"


def estimated_confusion(trial: Trial, errors: Noise, ideal: Array) -> Array:
    """A rough noisy confusion matrix for a circuit of any size.

    It assumes that one error anywhere in the circuit gives an answer that is independent of the
    state.
    """
    fidelity = _fidelity(trial, errors)
    return fidelity * ideal + (1 - fidelity) * trial.solved.source.priors @ ideal


def warn_of_noise(trial: Trial, errors: Noise, ideal: Array, predicted: Array | None) -> None:
    """Warn if the circuit would clearly break a constraint, or lose over half of its advantage."""
    noisy, verb = or_estimate(trial, errors, ideal, predicted)
    scoring, priors = trial.solved.scoring, trial.solved.source.priors
    start = f"On {trial.compiler.device.name}, this circuit"
    remedy = "to_circuit('noise_aware', backend=...) finds the best circuit under noise."
    for promise in scoring.promises(priors):
        if not scoring.is_linear:
            remedy = allow_errors(promise) if promise.forbids else ""
        if _is_clearly_broken(promise, noisy):
            warn(
                f"{start} is {verb} to break the strategy's promise: its {promise.name} is "
                f"{np.vdot(promise.weights, noisy):.3g}, and should be {promise.demand}. {remedy}"
            )
            break

    success = scoring.weights("success", priors)
    gains = scoring.gains.table if scoring.form is Form.UNCONSTRAINED else success
    guess = gains.sum(axis=0).max()
    advantage, kept = np.vdot(gains, ideal) - guess, np.vdot(gains, noisy) - guess
    if advantage <= tolerances.GRADE * trial.solved.significant_range or kept >= advantage / 2:
        return
    duration, t2 = _times(trial)
    times = ""
    if duration and t2:
        times = f" It takes {1e6 * duration:.0f} µs, and T2 is {1e6 * t2:.0f} µs."
    condition = "" if scoring.is_linear else ", for MinimumError or ErrorMargin"
    warn(
        f"{start} with {trial.record.two_qubit_gates:,} "
        f"two-qubit gates is {verb} to lose over half of its advantage over guessing: its success "
        f"falls from {np.vdot(success, ideal):.3f} to {np.vdot(success, noisy):.3f}.{times} "
        f"to_circuit('noise_aware', backend=...) finds the best circuit under noise{condition}."
    )


def allow_errors(certainty: Constraint) -> str:
    """The remedy for a strategy that forbids some answers, which no noisy device can obey."""
    bound = (
        "ErrorMargin" if certainty.name == "error probability" else "a bound, as ErrorMargin does"
    )
    return f"Allow some errors with {bound}; to_circuit('noise_aware') and tune then keep to it."


def _is_clearly_broken(promise: Constraint, noisy: Array) -> bool:
    """Whether a constraint is missed by a tenth of the distance from its bound to the extreme."""
    least, most = promise.weights.min(axis=1).sum(), promise.weights.max(axis=1).sum()
    room = min(promise.bound - least, most - promise.bound)
    allowed = _CLEAR_SHARE * room if room > 0 else _CLEAR_ERRORS * (most - least)
    return bool(promise.violation(noisy) > allowed)


def with_times(trial: Trial, record: MeasurementCircuit) -> MeasurementCircuit:
    """`record`, which has the gates of `trial`, with its duration and T2."""
    duration, t2 = _times(trial)
    return record.with_performance(duration=duration, t2=t2)


def _fidelity(trial: Trial, errors: Noise) -> float:
    """The chance that no gate, no wait and no readout of the measurement has an error."""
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
