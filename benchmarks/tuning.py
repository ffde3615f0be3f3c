"""What `tune` gains on a simulated device that hides its noise, and its rate of false alarms."""

import logging
import warnings

import numpy as np

from benchmarks.report import heading, row
from qiskit_optdetect import OptimalDiscrimination
from qiskit_optdetect.library import random_ensemble
from tests.devices.stand_ins import Secretive, awkward_noise, told, true_success
from tests.wide_states import four_products

SEEDS = range(20)
CASES = {
    "5 on 2 qubits": lambda: random_ensemble(5, 4, seed=1),
    "8 on 2 qubits": lambda: random_ensemble(8, 4, seed=1),
    "8 on 3 qubits": lambda: random_ensemble(8, 8, seed=1),
    "4 products on 6 qubits": lambda: four_products(6),
}

if __name__ == "__main__":
    logging.getLogger("qiskit_optdetect").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", ".*over half of its advantage")
    columns = "exact circuit", "tuned, mean", "tuned, worst", '`"noise_aware"`, told the model'
    heading("states", "ideal", *columns, "bias of the measured figure", "false alarms")
    model = awkward_noise()
    for name, states in CASES.items():
        result = OptimalDiscrimination(states()).solve()
        exact, informed = (
            true_success(result, result.to_circuit(method, backend=told(model)), model)
            for method in ("auto", "noise_aware")
        )
        achieved, measured, alarms = [], [], 0
        for seed in SEEDS:
            device = Secretive(model, seed=seed)
            circuit = result.tune(1000, backend=device)
            achieved.append(true_success(result, circuit, model))
            measured.append(circuit.metadata["measured_success_probability"])
            alarms += not result.verify(2000, backend=device, circuit=circuit).consistent
        figures = result.success_probability, exact, np.mean(achieved), min(achieved), informed
        errors = np.subtract(measured, achieved)
        bias = f"{errors.mean():+.3f} ± {errors.std(ddof=1) / np.sqrt(len(errors)):.3f}"
        row(name, *(f"{each:.3f}" for each in figures), bias, f"{alarms} of {len(SEEDS)}")
