"""Slow, plain versions to test against. Nothing here uses the package's solvers or simulator."""

import warnings

import cvxpy as cp
import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import DensityMatrix, Operator
from scipy.stats import unitary_group

from qiskit_optdetect import POVM, OptimalDiscrimination, decode_counts
from qiskit_optdetect.solvers import methods
from tests.hard_ensembles import density, random_state

ALL_METHODS = methods.METHODS


def solve(states, priors=None, *, solver="auto", minimal=False, **options):
    return OptimalDiscrimination(states, priors, **options).solve(solver, minimal=minimal)


def only_methods(patch, *names):
    """Leave only those rows in the solvers' table, beside those without constraints."""
    wanted = {*names, "minimum error", "block by block"}
    rows = [row for row in ALL_METHODS if row.name in wanted]
    assert len(rows) == len(wanted)
    patch.setattr(methods, "METHODS", rows)


def random_problem(dim, count, rank=1, seed=0):
    """Complex density matrices and unequal priors."""
    rng = np.random.default_rng([dim, count, rank, seed])
    states = [density(random_state(rng, dim, rank)) for _ in range(count)]
    return np.array(states), rng.dirichlet(np.full(count, 4))


def povm_from_rows(rows, ranks=None):
    blocks = np.split(rows, np.cumsum(ranks)[:-1]) if ranks else rows[:, None]
    return POVM([block.conj().T @ block for block in blocks])


def random_povm(dim, ranks, seed=0):
    ranks = [1] * ranks if isinstance(ranks, int) else ranks
    return povm_from_rows(unitary_group.rvs(sum(ranks), random_state=seed)[:, :dim], ranks)


def born(states, operators):
    return np.einsum("iab,jba->ij", states, operators).real


def primal_optimum(states, outcomes, objective, constraints=lambda table, operators: []):
    """The largest `objective(table)` over POVMs, where table[i, j] = Tr(ρ_i Π_j)."""
    dim = len(states[0])
    operators = [cp.Variable((dim, dim), hermitian=True) for _ in range(outcomes)]
    table = cp.bmat([[cp.real(cp.trace(state @ op)) for op in operators] for state in states])
    rules = [op >> 0 for op in operators] + [sum(operators) == np.eye(dim)]
    problem = cp.Problem(cp.Maximize(objective(table)), rules + constraints(table, operators))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return problem.solve(solver="CLARABEL")


def success(priors):
    return lambda table: sum(prior * table[i, i] for i, prior in enumerate(priors))


def circuit_operators(circuit, dim):
    """The POVM that a static circuit measures, by Qiskit's own `Operator`."""
    unitary = Operator(circuit.remove_final_measurements(inplace=False)).data
    wires = [
        (circuit.find_bit(item.qubits[0]).index, circuit.find_bit(item.clbits[0]).index)
        for item in circuit.data
        if item.name == "measure"
    ]
    operators = 0
    for index, row in enumerate(unitary[:, :dim]):
        pattern = sum((index >> qubit & 1) << bit for qubit, bit in wires)
        outcome = decode_counts(circuit, {pattern: 1})
        operators = operators + outcome[:, None, None] * np.outer(row.conj(), row)
    return operators


def circuit_confusion(circuit, ensemble):
    states = [DensityMatrix(state).data for state in ensemble.states]
    return born(states, circuit_operators(circuit, ensemble.dim))


def assert_measures(circuit, povm):
    np.testing.assert_allclose(circuit_operators(circuit, povm.dim), povm.operators, atol=1e-8)


def assert_valid(result):
    operators = result.povm.operators
    assert np.abs(operators.sum(axis=0) - np.eye(result.ensemble.dim)).max() <= 1e-12
    assert np.linalg.eigvalsh(operators).min() >= -1e-12
    assert result.certificate.check()


def assert_drawn_from(counts, probabilities):
    """Within five standard deviations in every cell."""
    shots = np.sum(counts)
    spread = np.sqrt(shots * np.abs(probabilities * (1 - probabilities)))
    assert (np.abs(counts - shots * probabilities) <= 5 * spread + 1e-6).all()


def ancilla_count(circuit):
    return circuit.num_qubits - circuit.qregs[0].size


def cx_count(circuit):
    return circuit.count_ops().get("cx", 0)


def rotation(angle, qubits=1):
    circuit = QuantumCircuit(qubits, 1)
    circuit.ry(angle, 0)
    circuit.measure(0, 0)
    return circuit
