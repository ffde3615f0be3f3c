"""Whether a strategy's constraint holds on a noisy device, and what that costs."""

import logging
import time
import warnings

import numpy as np
from qiskit_ibm_runtime.fake_provider import FakeFez, FakeManilaV2

from benchmarks.report import heading, row
from qiskit_optdetect import Ensemble, InvalidInputError, OptimalDiscrimination
from qiskit_optdetect.library import random_ensemble
from qiskit_optdetect.strategies import ErrorMargin, FixedInconclusive, NeymanPearson
from tests.devices.stand_ins import Secretive, awkward_noise, told

SHOTS, SEEDS = 200_000, range(100)
FAINT_PAIR = Ensemble.from_bloch([[0, 0, 0.9], [0.3, 0, 0.8]])
CASES = {
    '"0" and "+", errors ≤ 0.01': (Ensemble(["0", "+"]), ErrorMargin(0.01)),
    "3 on 2 qubits, errors ≤ 0.02": (random_ensemble(3, 4, seed=1), ErrorMargin(0.02)),
    "4 on 2 qubits, inconclusive = 0.3": (random_ensemble(4, 4, seed=1), FixedInconclusive(0.3)),
    "100 noisy copies, false alarms ≤ 0.01": (FAINT_PAIR.copies(100), NeymanPearson(0.01)),
}


def figures(result, confusion):
    """The objective and the constrained figure."""
    scoring = result._solved.scoring
    return scoring.objective(confusion), np.vdot(scoring.constraints[0].weights, confusion)


def observed(result, circuit, backend):
    shots = SHOTS if circuit.num_qubits <= 5 else SHOTS // 10
    run = result.verify(shots, backend=backend, circuit=circuit, seed=1)
    return "{:.3f}, {:.4f}".format(*figures(result, run.counts / shots))


def timed(states, strategy, backend):
    result = OptimalDiscrimination(states, strategy=strategy).solve()
    start = time.perf_counter()
    circuit = result.to_circuit("noise_aware", backend=backend)
    return result, circuit, time.perf_counter() - start


def on_fake_devices():
    columns = "without noise", "default circuit", '`"noise_aware"`', "time, against minimum error"
    heading("problem", "device", *columns)
    for name, (states, strategy) in CASES.items():
        for backend in (FakeManilaV2(), FakeFez()):
            if (width := states._source.space.num_qubits) > backend.num_qubits:
                continue
            timed(Ensemble(["0", "1"]), None, backend)  # The first call reads the calibration.
            *_, plain_seconds = timed(states, None, backend)
            result, circuit, seconds = timed(states, strategy, backend)
            budget = 0 if width > 5 else None
            default = result.to_circuit(backend=backend, max_two_qubit_gates=budget)
            runs = [observed(result, each, backend) for each in (default, circuit)]
            ratio = f"{seconds:.1f} s, {seconds / plain_seconds:.1f} times"
            row(name, backend.name, f"{result.objective_value:.3f}", *runs, ratio)


def tuned():
    heading("problem", "shots", "broken promises", "refused", "mean objective", "told the model")
    model = awkward_noise()
    for name, (states, strategy) in list(CASES.items())[:2]:
        result = OptimalDiscrimination(states, strategy=strategy).solve()
        informed = result.to_circuit("noise_aware", backend=told(model))
        for shots in (1000, 10_000):
            found = []
            for seed in SEEDS:
                try:
                    circuit = result.tune(shots, backend=Secretive(model, seed=seed))
                except InvalidInputError:
                    continue
                del circuit.metadata["measured_counts"]  # So that the model gives the prediction.
                run = result.verify(1, backend=told(model), circuit=circuit)
                found.append(figures(result, run._tally.prediction.noisy))
            values, errors = np.transpose(found)
            broken = f"{(errors > strategy.max_error).sum()} of {len(found)}"
            best = informed.metadata["noisy_success_probability"]
            row(name, shots, broken, len(SEEDS) - len(found), f"{values.mean():.3f}", f"{best:.3f}")


if __name__ == "__main__":
    logging.getLogger("qiskit_optdetect").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", ".*(over half of its advantage|break the strategy)")
    on_fake_devices()
    tuned()
