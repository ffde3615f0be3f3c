import numpy as np
import pytest
from qiskit.circuit.library import UnitaryGate
from qiskit.quantum_info import (
    Kraus,
    Operator,
    Pauli,
    Statevector,
    random_quantum_channel,
)
from scipy.linalg import fractional_matrix_power

from qiskit_optdetect import (
    POVM,
    Ensemble,
    InvalidInputError,
    OptDetectWarning,
    library,
    square_root_measurement,
    strategies,
)
from tests.reference import assert_measures, born, random_povm, random_problem, solve


def test_a_users_povm():
    operators = random_povm(3, [2, 0, 1, 3]).operators
    povm = POVM([Operator(operator) for operator in operators])
    assert povm.ranks == (2, 0, 1, 3)
    np.testing.assert_allclose(povm.operators, operators, atol=1e-14)
    states, _ = random_problem(3, 1, 2)
    np.testing.assert_allclose(
        povm.probabilities(states[0]), born(states, operators)[0], atol=1e-14
    )


def test_the_dilation_is_minimal():
    povm = random_povm(4, [2, 0, 1, 3])
    dilation = povm.dilate()
    assert (dilation.isometry.shape, dilation.num_ancillas) == ((6, 4), 1)
    for outcome, operator in enumerate(povm.operators):
        rows = dilation.isometry[dilation.outcomes == outcome]
        np.testing.assert_allclose(rows.conj().T @ rows, operator, atol=1e-14)


def test_a_povm_on_a_small_span_covers_the_whole_space():
    result = solve(*random_problem(8, 3))
    povm = result.povm
    assert list(povm.ranks) == np.linalg.matrix_rank(povm.operators, tol=1e-12).tolist()
    outside, _ = random_problem(8, 1, 2, seed=5)
    np.testing.assert_allclose(povm.probabilities(outside[0]), born(outside, povm.operators)[0])
    assert_measures(povm.to_circuit(), povm)


def test_typed_operators_are_repaired():
    with pytest.warns(OptDetectWarning, match="sum to a matrix"):
        povm = POVM([0.33 * np.eye(2)] * 3)
    np.testing.assert_allclose(povm.operators, [np.eye(2) / 3] * 3, atol=1e-15)


@pytest.mark.parametrize(
    ("operators", "message"),
    [
        ([], "empty"),
        (np.eye(2), r"operators\[0\] has shape"),
        ([np.eye(2), np.eye(3)], r"operators\[1\] has shape"),
        ([np.diag([1, 0])], "sum to the identity"),
        ([np.zeros((2, 2))], "sum to the identity"),
        ([np.diag([1.5, 1]), np.diag([-0.5, 0])], r"operators\[1\] has a negative"),
        ([[[1, 1], [0, 1]]], "not Hermitian"),
    ],
)
def test_bad_operators_are_refused(operators, message):
    with pytest.raises(InvalidInputError, match=message):
        POVM(operators)


def test_probabilities_refuse_another_dimension():
    with pytest.raises(InvalidInputError, match="dimension 4"):
        random_povm(2, 3).probabilities("00")


def test_square_root_measurement_follows_its_formula():
    states, _ = random_problem(3, 4, 2)
    weighted = np.array([0.5, 0, 0.3, 0.2])[:, None, None] * states
    root = fractional_matrix_power(weighted.sum(axis=0), -0.5)
    povm = square_root_measurement(Ensemble(states, [0.5, 0, 0.3, 0.2]))
    np.testing.assert_allclose(povm.operators, root @ weighted @ root, atol=1e-12)


@pytest.mark.slow
def test_twenty_qubits_need_no_dense_matrix():
    result = solve(library.random_ensemble(3, 2**20, seed=1))
    assert result.certificate.check()
    row = result.povm.probabilities(result.ensemble.states[1])
    np.testing.assert_allclose(row, result.confusion_matrix[1], atol=1e-12)
    for dense in (
        lambda: result.povm.operators,
        lambda: result.certificate.dual,
        result.povm.dilate,
    ):
        with pytest.raises(InvalidInputError, match="would need .* TiB"):
            dense()
    for synthesis in (result.to_circuit, result.povm.to_circuit, result.verify):
        with pytest.raises(InvalidInputError, match="about [0-9,]+ two-qubit gates"):
            synthesis()


def test_a_povm_describes_its_circuit():
    result = solve({"H": "0", "D": "+"})
    lines = result.povm.describe(result.to_circuit(named_gates=True)).splitlines()
    assert ("Ry" in lines[1], lines[-1].split()) == (True, ["1", "1", "D"])
    with pytest.raises(InvalidInputError, match="2 outcomes"):
        solve(library.trine()).povm.describe(result.to_circuit())


TWO = solve(["0", "+"])


def test_a_povm_prints_its_elements():
    assert str(solve(library.paper_example()).povm).splitlines()[1:] == [
        "  0  0",
        "  +  1.0000 |v><v|  v = 0.8507|0> + 0.5257|1>",
        "  1  1.0000 |v><v|  v = 0.5257|0> - 0.8507|1>",
    ]
    assert "v = 0.7071|00> - 0.7071i|01>" in str(POVM.from_vectors(["0l", "0r", "10", "11"]))
    assert "[0.8    0]" in str(POVM([np.diag([0.8, 0.3]), np.diag([0.2, 0.7])]))
    for large in (library.random_ensemble(40, 64, seed=1), ["0" * 100, "+" * 100]):
        assert len(str(solve(large).povm)) < 3000


def test_labels_stay_text_in_latex():
    source = POVM.from_vectors({"$x}\\input": "0", "<b>_%": "1"}).draw("latex_source")
    assert r"\Pi_{\$\text{x}\}\backslash \text{input}}" in source
    assert "<" not in source
    assert TWO.povm.draw("latex")._repr_latex_() == TWO.povm._repr_latex_()


def test_indexing_and_iteration():
    ensemble = Ensemble({"H": "0", "D": "+"}, {"D": 0.7, "H": 0.3})
    assert (ensemble.labels, ensemble.priors.tolist()) == (("H", "D"), [0.3, 0.7])
    assert ensemble[-1] == ensemble["D"] == list(ensemble)[1] == Statevector.from_label("+")
    povm = solve(ensemble, strategy=strategies.Unambiguous()).povm
    assert povm.labels == ("H", "D", "inconclusive")
    assert povm[1] == povm["D"] == list(povm)[1] == Operator(povm.operators[1])
    assert Ensemble(["0", "1"], labels={"a": 1, "b": 2}.keys()).labels == ("a", "b")
    with pytest.raises(IndexError):
        povm[3]
    with pytest.raises(InvalidInputError, match="whole Ensemble"):
        Ensemble([ensemble])


@pytest.mark.parametrize("dim", [2, 3])
def test_the_naimark_unitary(dim):
    povm = random_povm(dim, [1, 2, 1, 1])
    dilation, ket = povm.dilate(), library.random_ensemble(1, dim, seed=1)[0]
    after = Statevector(np.pad(ket.data, (0, 8 - dim))).evolve(UnitaryGate(dilation.unitary))
    np.testing.assert_allclose(
        np.bincount(dilation.outcomes, after.probabilities()[:5]),
        povm.probabilities(ket),
        atol=1e-12,
    )


def test_povms_as_people_write_them():
    kraus = Kraus(random_quantum_channel(2, 3, rank=3, seed=1))
    for given in (kraus, kraus.data):
        np.testing.assert_allclose(
            POVM.from_kraus(given).operators, [m.conj().T @ m for m in kraus.data], atol=1e-10
        )
    kets = library.tetrahedron().states
    np.testing.assert_allclose(
        POVM.from_vectors(kets).operators, [k.to_operator().data / 2 for k in kets], atol=1e-12
    )
    first, second = random_povm(2, 3), random_povm(3, [2, 2])
    both = first.tensor(second)
    assert list(both) == [a.tensor(b) for a in first for b in second]
    assert both[0].input_dims() == (3, 2)


def test_bloch_vectors():
    vectors = [[0, 1, 0], [0.3, -0.4, 0.5], [0, 0, -1]]
    ensemble = Ensemble.from_bloch(vectors)
    found = [[state.expectation_value(Pauli(axis)).real for axis in "XYZ"] for state in ensemble]
    np.testing.assert_allclose(found, vectors, atol=1e-12)
    assert ensemble.ranks == (1, 2, 1)
    for attempt, message in (
        (lambda: Ensemble(vectors), "from_bloch"),
        (lambda: Ensemble.from_bloch([[1, 1, 0]]), "length 1.41"),
    ):
        with pytest.raises(InvalidInputError, match=message):
            attempt()


def test_a_plain_zero_is_an_element():
    one, zero = np.diag([0, 1]), np.diag([1, 0])
    povm = POVM({"never": 0, "one": one, "also never": 0.0, "zero": zero})
    np.testing.assert_allclose(povm.operators, [0 * one, one, 0 * one, zero], atol=1e-12)
    np.testing.assert_allclose(POVM([0, one, zero]).probabilities("1"), [0, 1, 0], atol=1e-12)
    for elements in ([0, 0], [1, one, zero]):
        with pytest.raises(InvalidInputError, match="operators"):
            POVM(elements)
