"""One-way protocols, against closed forms, a scan of bases, and Qiskit's own simulation."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from qiskit.quantum_info import (
    DensityMatrix,
    Operator,
    Statevector,
    random_density_matrix,
    random_statevector,
)

from qiskit_optdetect import (
    ChannelDiscrimination,
    DiscriminationResult,
    InvalidInputError,
    OptimalDiscrimination,
    library,
)
from qiskit_optdetect.solvers.sdp import Dual
from qiskit_optdetect.solvers.two_parties.directions import DirectionProof
from qiskit_optdetect.strategies import OneWayLOCC
from tests.reference import solve


def one_way(states, first, priors=None, **options):
    return solve(states, priors, strategy=OneWayLOCC(first, **options))


@pytest.fixture(scope="module")
def trines():
    return one_way(library.trine().copies(2), [0])


def test_the_double_trine(trines):
    assert trines.success_probability == pytest.approx(1 / 2 + np.sqrt(3) / 4, abs=1e-9)
    assert trines.certificate.lower_bound == trines.success_probability
    assert trines.certificate.upper_bound < 0.934
    assert trines.certificate.check()
    assert [len(trines.protocol[0]), len(trines.protocol[1])] == [3, 3]
    assert "no one-way protocol exceeds" in str(trines)


@pytest.mark.slow
def test_dominoes_have_a_gap_but_no_warning():
    assert solve(library.domino()).success_probability == pytest.approx(1)
    result = one_way(library.domino(), [0])
    assert result.success_probability == pytest.approx(0.8357410, abs=1e-7)
    printed = str(result)
    assert ("best found" in printed, "no local protocol exceeds" in printed) == (True, True)
    assert "optim" not in printed + str(result.evaluate(result.povm))


def test_bell_states_need_only_the_standard_basis():
    result = solve(library.bell(), strategy="one-way-locc:1")
    assert (result.success_probability, result.certificate.gap < 1e-6) == (pytest.approx(0.5), True)
    assert result.to_circuit().num_qubits == 2


@pytest.mark.parametrize("dims", [(2, 2), (3, 2), (2, 5), (4, 4)])
def test_two_pure_states_reach_helstroms_value(dims):
    states = [random_statevector(dims, seed=seed) for seed in (1, 2)]
    helstrom = (1 + np.sqrt(1 - 4 * 0.21 * abs(states[0].inner(states[1])) ** 2)) / 2
    result = one_way(states, [0], [0.3, 0.7])
    assert result.success_probability == pytest.approx(helstrom, abs=1e-9)
    assert result.certificate.gap < 1e-8


@pytest.mark.slow
def test_the_direction_matters():
    states = ["00", "10", "+1", "-1"]
    assert one_way(states, [0]).success_probability == pytest.approx(1)
    wrong_way = one_way(states, [1])
    assert wrong_way.success_probability == pytest.approx((2 + np.sqrt(2)) / 4, abs=1e-9)
    assert wrong_way.certificate.gap < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("first", [[0], [1], [2, 0]])
def test_the_stages_make_up_the_povm_on_unequal_subsystems(first):
    dims, priors = (2, 3, 2), [0.5, 0.0, 0.2, 0.3]
    states = [random_density_matrix(dims, rank=2, seed=seed) for seed in range(4)]
    result = one_way(states, first, priors)
    opening, replies = result.protocol
    own, other = sorted(first), sorted({0, 1, 2} - set(first))
    assert min(opening.ranks) == 1
    for j, whole in enumerate(result.povm.operators):
        total = 0
        for a, reply in zip(opening.operators, replies, strict=True):
            product = Operator(np.eye(12), dims, dims)
            for matrix, where in ((a, own), (reply.operators[j], other)):
                sizes = tuple(dims[index] for index in where)
                product = product.compose(Operator(matrix, sizes, sizes), where)
            total = total + product.data
        np.testing.assert_allclose(whole, total, atol=1e-10)
    assert result.certificate.check()
    assert first != [0] or result.certificate.gap < 1e-3


@pytest.mark.slow
def test_no_basis_beats_the_search_or_the_bound():
    states = [random_density_matrix(4, rank=2, seed=seed) for seed in (1, 2)]
    difference = (0.4 * states[0].data - 0.6 * states[1].data).reshape(2, 2, 2, 2)
    scanned = 0
    for seed in range(1500):
        ket = random_statevector(2, seed=seed).data
        basis = ket, np.array([-ket[1], ket[0]]).conj()
        held = [np.einsum("a,badc,c->bd", v.conj(), difference, v) for v in basis]
        scanned = max(scanned, (1 + np.abs(np.linalg.eigvalsh(held)).sum()) / 2)
    result = one_way(states, [0], [0.4, 0.6])
    assert scanned <= result.success_probability <= scanned + 2e-3


@pytest.mark.parametrize(
    "states", [["00", "00", "00"], ["0+"], ["00", "01", "0+"], [np.eye(4) / 4] * 2]
)
def test_degenerate_states(states):
    result = one_way(states, [1])
    assert result.success_probability == pytest.approx(solve(states).success_probability, abs=1e-9)
    assert result.verify(200, seed=1).consistent


def test_saving_pickling_and_the_seed(trines, tmp_path):
    trines.save(tmp_path / "result.npz")
    again = one_way(library.trine().copies(2), [0])
    for each in (
        DiscriminationResult.load(tmp_path / "result.npz"),
        pickle.loads(pickle.dumps(trines)),
        again,
    ):
        assert (str(each), each.strategy) == (str(trines), OneWayLOCC([0]))
        assert each.certificate.check()


def test_a_weaker_dual_point_never_proves_more(trines):
    solved = trines._solved
    shrunk = replace(solved, proof=DirectionProof(0.9 * solved.proof.duals))
    lowered = replace(
        solved, solution=solved.solution._replace(duals=(Dual(0.9 * solved.dense_dual()),))
    )
    assert min(shrunk.dual_bound, lowered.dual_bound) >= solved.dual_bound - 1e-6


def test_a_joint_measurement_is_not_scored_as_a_protocol(trines):
    assert not trines.evaluate(solve(library.trine().copies(2)).povm).feasible
    assert solve(["0", "+"]).protocol is None


def test_labels_stay_text_in_the_protocol():
    assert "<b>" not in one_way({"<b>": "00", "x": "+r"}, [0])._repr_html_()


@pytest.mark.parametrize(
    ("states", "first", "message"),
    [
        (["00", "++"], [], "first is .*List each"),
        (["00", "++"], [0, 0], "first is .*once"),
        (["00", "++"], [0, 1], "not all"),
        (["00", "++"], [2], "subsystems of dimensions"),
        (["0" * 7, "+" * 7], [0], "up to 64 states in dimension 64"),
        ([Statevector([1, 0, 0]), DensityMatrix(np.eye(3) / 3)], [0], "not all"),
    ],
)
def test_refusals_come_before_solving(states, first, message):
    with pytest.raises(InvalidInputError, match=message):
        OptimalDiscrimination(states, strategy=OneWayLOCC(first))


def test_channels_are_refused():
    with pytest.raises(InvalidInputError, match="OneWayLOCC"):
        ChannelDiscrimination(["II", "XZ"], strategy=OneWayLOCC([0]))
