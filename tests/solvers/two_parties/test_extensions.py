"""Symmetric extensions, against published values and a plain CVXPY model."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from qiskit.quantum_info import Pauli, Statevector, random_statevector

from qiskit_optdetect import (
    DiscriminationResult,
    InvalidInputError,
    OptDetectError,
    OptimalDiscrimination,
    library,
)
from qiskit_optdetect.certificate import Certificate
from qiskit_optdetect.solvers.sdp import Dual
from qiskit_optdetect.solvers.two_parties.extensions import Extensions
from qiskit_optdetect.strategies import MinimumError, OneWayLOCC
from tests.reference import solve

pytestmark = pytest.mark.slow


def yu_duan_ying():
    return [Statevector(Pauli(p).to_matrix().ravel() / 2, (4, 4)) for p in ("II", "XX", "YX", "ZX")]


@pytest.mark.parametrize(("level", "value"), [(1, 7 / 8), (2, 3 / 4)])
def test_the_states_of_yu_duan_and_ying(level, value, tmp_path):
    solve(yu_duan_ying(), strategy=MinimumError(ppt=[0], extension=level)).save(tmp_path / "r")
    proof = DiscriminationResult.load(tmp_path / "r").certificate
    assert (
        value - 1e-6
        < proof.lower_bound
        <= value + 1e-12
        <= proof.upper_bound + 2e-12
        < value + 1e-6
    )


def test_an_extension_closes_the_gap_of_a_protocol():
    result = solve(yu_duan_ying(), strategy=OneWayLOCC([1], extension=2))
    assert (result.success_probability, result.certificate.gap < 1e-6) == (
        pytest.approx(0.75),
        True,
    )


@pytest.mark.parametrize("solver", ["auto", "CLARABEL"])
def test_complex_states_against_a_plain_model(solver):
    """Subsystem 0 is the last factor, and the model has two copies of it."""
    states, priors = [random_statevector((2, 3), seed=seed) for seed in range(3)], [0.5, 0.2, 0.3]
    swap = np.kron(np.eye(3), np.eye(4)[[0, 2, 1, 3]])
    unknowns = [cp.Variable((12, 12), hermitian=True) for _ in states]
    marginals = [cp.partial_trace(each, (3, 2, 2), 2) for each in unknowns]
    rules = [sum(marginals) == np.eye(6)]
    for each in unknowns:
        rules += [each >> 0, swap @ each == each]
        rules += [cp.partial_transpose(each, (3, 2, 2), axis) >> 0 for axis in (0, 2)]
    success = sum(
        p * cp.real(s.data.conj() @ m @ s.data) for p, s, m in zip(priors, states, marginals)
    )
    plain = cp.Problem(cp.Maximize(success), rules).solve("SCS", eps=1e-8)
    strategy = MinimumError(ppt=[0], extension=2)
    result = OptimalDiscrimination(states, priors, strategy=strategy).solve(solver)
    assert result.success_probability == pytest.approx(plain, abs=1e-6)
    assert (result.certificate.check(), result.certificate.gap < 1e-6) == (True, True)


def test_a_higher_level_runs_as_a_circuit_and_its_check_can_fail():
    result = solve(library.trine().copies(2), strategy=MinimumError(ppt=[1], extension=3))
    assert result.success_probability == pytest.approx(0.9714045, abs=1e-6)
    assert result.verify(500, circuit=result.to_circuit("analytic"), seed=1).consistent
    solved = result._solved
    shifted = Extensions(solved.origin.operators - 1e-6 * np.eye(8))
    with pytest.raises(OptDetectError, match="not positive"):
        Certificate(replace(solved, origin=shifted)).check()
    lowered = solved.solution._replace(duals=(Dual(0.9 * solved.dense_dual()),))
    assert replace(solved, solution=lowered)._proved_bound() >= solved.primal_value


def test_refusals_and_level_one():
    with pytest.raises(InvalidInputError, match="needs a party"):
        MinimumError(extension=2)
    with pytest.raises(InvalidInputError, match="extension"):
        MinimumError(ppt=[0], extension=0)
    with pytest.raises(InvalidInputError, match="too large"):
        OptimalDiscrimination(yu_duan_ying(), strategy=MinimumError(ppt=[0], extension=5))
    assert "extension" not in solve(library.bell(), strategy=MinimumError(ppt=[0])).to_dict()
