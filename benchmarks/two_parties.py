"""One-way protocols up to the size limit, and symmetric extensions beside toqito's."""

import time
from functools import partial

from qiskit.quantum_info import DensityMatrix, Pauli, Statevector, random_density_matrix

from benchmarks.report import capped, duration, heading, row
from qiskit_optdetect import OptimalDiscrimination, library
from qiskit_optdetect.strategies import MinimumError, OneWayLOCC

SIZES = [(4, 2, 2, 1), (8, 2, 4, 8), (4, 2, 32, 1), (4, 3, 3, 1), (4, 4, 4, 1), (16, 4, 4, 1)]
SIZES += [(16, 4, 4, 16), (64, 4, 4, 1), (16, 8, 8, 1)]


def timed(function, *arguments, **options):
    start = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - start


def protocols():
    heading("states, dimensions, rank", "best found", "gap", "time")
    for count, first, second, rank in SIZES:
        states = [random_density_matrix((first, second), rank, seed=seed) for seed in range(count)]
        result, seconds = timed(OptimalDiscrimination(states, strategy=OneWayLOCC([0])).solve)
        figures = f"{result.success_probability:.6f}", f"{result.certificate.gap:.0e}"
        row(f"{count}, {first} by {second}, {rank}", *figures, duration(seconds))


def extensions():
    from toqito.state_opt import symmetric_extension_hierarchy

    paulis = "II", "XX", "YX", "ZX"
    hard = [Statevector(Pauli(name).to_matrix().ravel() / 2, (4, 4)) for name in paulis]
    cases = [("Bell", library.bell(), 2), ("double trine", library.trine().copies(2), 3)]
    cases += [("domino", library.domino(), 2), ("Yu, Duan and Ying", hard, 2)]
    heading(
        "states", "level", "bound", "certified gap", "ours", "toqito's value", "toqito", "ratio"
    )
    for name, states, level in cases:
        problem = OptimalDiscrimination(states, strategy=MinimumError(ppt=[0], extension=level))
        problem.solve()  # Both sides are timed with CVXPY imported.
        result, ours = timed(problem.solve)
        matrices = [DensityMatrix(state).data for state in states]
        matrices = [each if each.imag.any() else each.real for each in matrices]
        proof = result.certificate
        cells = name, level, f"{proof.upper_bound:.7f}", f"{proof.gap:.0e}", duration(ours)
        trial = capped(partial(symmetric_extension_hierarchy, matrices, level=level), 240)
        if trial is None:
            row(*cells, "", "capped", "")
        else:
            row(*cells, f"{trial[1]:.7f}", duration(trial[0]), f"{trial[0] / ours:.0f}x")


if __name__ == "__main__":
    extensions()
    protocols()
