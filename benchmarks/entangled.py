"""Short circuits for entangled states on many qubits. Needs the `ibm` extra."""

import time
import warnings

from qiskit_ibm_runtime.fake_provider import FakeFez

from benchmarks.report import duration, heading, row
from qiskit_optdetect import OptimalDiscrimination
from tests.wide_states import layered

BUDGETS = (0, 4, 16)
SHOTS = 4000


def main():
    device = FakeFez()
    budgets = (f"{budget} gates" for budget in BUDGETS)
    heading("qubits, seed", "optimum", *budgets, "exact on FakeFez", "noise-aware on FakeFez")
    for width, seed in [(8, 0), (8, 1), (8, 2), (12, 0)]:
        result = OptimalDiscrimination(layered(width, 3, seed)).solve()
        cells, start = [], time.perf_counter()
        for budget in BUDGETS:
            success = result.to_circuit(max_two_qubit_gates=budget).metadata["success_probability"]
            cells.append(f"{success:.3f} ({duration(time.perf_counter() - start)})")
        for method in ("auto", "noise_aware"):
            with warnings.catch_warnings(action="ignore"):
                circuit = result.to_circuit(method, backend=device)
            run = result.verify(SHOTS, backend=device, circuit=circuit, seed=seed)
            cells.append(f"{run.success_rate:.3f} ({circuit.metadata['two_qubit_gates']} CX)")
        row(f"{width}, {seed}", f"{result.success_probability:.3f}", *cells)


if __name__ == "__main__":
    main()
