import copy
import warnings

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import (
    PTM,
    Choi,
    DensityMatrix,
    Kraus,
    StabilizerState,
    Statevector,
    SuperOp,
    random_quantum_channel,
)
from qiskit_aer.noise import amplitude_damping_error, depolarizing_error

from qiskit_optdetect import (
    Ensemble,
    InvalidInputError,
    OptDetectWarning,
    library,
)
from tests.reference import random_problem, solve
from tests.wide_states import products

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    import qutip

KET = Statevector.from_label("1r")
RHO = DensityMatrix(KET)


def circuit_for_ket():
    circuit = QuantumCircuit(2)
    circuit.x(1)
    circuit.barrier()
    circuit.h(0)
    circuit.s(0)
    return circuit


def initialised():
    circuit = QuantumCircuit(2)
    circuit.initialize(KET)
    return circuit


def mid_measured():
    circuit = QuantumCircuit(1, 1)
    circuit.measure(0, 0)
    circuit.h(0)
    return circuit


def unbound():
    circuit = QuantumCircuit(1)
    circuit.rx(Parameter("angle"), 0)
    return circuit


def matrices(ensemble):
    return np.array([DensityMatrix(state).data for state in ensemble.states])


@pytest.mark.parametrize(
    "state",
    [
        KET,
        RHO,
        "1r",
        circuit_for_ket(),
        circuit_for_ket().measure_all(inplace=False),
        initialised(),
        StabilizerState(circuit_for_ket()),
        KET.data.tolist(),
        KET.data[:, None],
        KET.data[None, :],
        KET.data.astype(np.complex64),
        RHO.data.astype(np.complex64),
        RHO.data.tolist(),
        qutip.Qobj(KET.data),
        qutip.Qobj(KET.data).dag(),
        qutip.Qobj(RHO.data),
    ],
    ids=lambda state: type(state).__name__,
)
def test_every_form_gives_the_same_pure_state(state):
    before = copy.deepcopy(state)
    ensemble = Ensemble([state, [1, 0, 0, 0]])
    np.testing.assert_allclose(matrices(ensemble)[0], RHO.data, atol=1e-12)
    assert ensemble.ranks == (1, 1)
    assert np.all(before == state)


@pytest.mark.parametrize("rank", [1, 3, 9, 16])
@pytest.mark.parametrize(("dtype", "atol"), [(complex, 1e-14), (np.complex64, 1e-7)])
def test_ranks_are_found(rank, dtype, atol):
    states, _ = random_problem(16, 3, rank)
    ensemble = Ensemble(states.astype(dtype))
    assert ensemble.ranks == (rank,) * 3
    np.testing.assert_allclose(matrices(ensemble), states, atol=atol)


def test_a_reset_gives_the_mixture_and_not_a_random_branch():
    circuit = QuantumCircuit(2)
    circuit.h(0)
    circuit.cx(0, 1)
    circuit.reset(0)
    wrapped = QuantumCircuit(2)
    wrapped.append(circuit.to_instruction(), [0, 1])
    for matrix in matrices(Ensemble([circuit, wrapped])):
        np.testing.assert_allclose(matrix, np.diag([0.5, 0, 0.5, 0]), atol=1e-14)


def test_qutip_subsystems_are_put_in_qiskits_order():
    state = qutip.tensor(qutip.basis(3, 2), qutip.basis(2, 1))
    assert Ensemble([state]).states[0] == Statevector.from_int(5, (2, 3))


def test_small_slips_are_repaired_with_one_warning():
    with pytest.warns(OptDetectWarning) as caught:
        ensemble = Ensemble([[0.707, 0.707], np.diag([1.01, -0.01]), "1"], [0.33] * 3)
    assert len(caught) == 1
    for part in ("states[0] has norm 0.99984", "eigenvalue, -0.01", "sum to 0.99 (off by 0.01)"):
        assert part in str(caught[0].message)
    expected = [np.full((2, 2), 0.5), np.diag([1, 0]), np.diag([0, 1])]
    np.testing.assert_allclose(matrices(ensemble), expected, atol=1e-15)
    np.testing.assert_allclose(ensemble.priors, 1 / 3)


def test_normalize_accepts_any_scale():
    ensemble = Ensemble(
        [[1, 1], np.diag([3, 1]), [1e-200, 0], [0, 1e200]], [6, 2, 1, 1], normalize=True
    )
    np.testing.assert_allclose(ensemble.priors, [0.6, 0.2, 0.1, 0.1])
    np.testing.assert_allclose(matrices(ensemble)[:, 0, 0], [0.5, 0.75, 1, 0])


@pytest.mark.parametrize(
    ("states", "options", "message"),
    [
        (["0", [1, 1]], {}, r"states\[1\] has norm 1.414.*normalize=True"),
        (["0", Statevector([1, 1])], {}, r"states\[1\] has norm"),
        (["0", [0, 0]], {"normalize": True}, r"states\[1\] has norm 0"),
        (["0", np.eye(2)], {}, r"states\[1\] has trace 2"),
        (["0", np.diag([1.2, -0.2])], {"normalize": True}, r"states\[1\] has a negative"),
        (["0", [np.nan, 1]], {}, r"states\[1\] has NaN"),
        (["0", [[0.5, 0.5j], [0.5j, 0.5]]], {}, r"states\[1\] is not Hermitian"),
        (["0", "00"], {}, r"states\[1\] has dimension 4"),
        ([Statevector.from_int(0, d) for d in [(2, 3), (3, 2)]], {}, r"\[1\] has subsystems"),
        (["0", "x"], {}, r"states\[1\] is 'x'"),
        (["0", None], {}, r"states\[1\] holds something other"),
        (["0", [[1, 0], [0]]], {}, r"states\[1\] is not a rectangular"),
        (["0", np.ones((2, 3))], {}, r"states\[1\] has shape"),
        (["0", unbound()], {}, r"states\[1\] has unbound parameters \(angle\)"),
        (["0", mid_measured()], {}, r"states\[1\] does not prepare"),
        (["0", "1"], {"priors": [1.1, -0.1]}, r"priors\[1\] is negative"),
        (["0", "1"], {"priors": [30, 70]}, "sum to 100.*normalize=True"),
        (["0", "1"], {"priors": [0, 0], "normalize": True}, "all zero"),
        (["0", "1"], {"priors": [1]}, "2 states"),
        (["0", "1"], {"priors": [0.5j, 0.5]}, "complex"),
        (["0", "1"], {"labels": ["a"]}, "labels has 1"),
        (["0", "1"], {"labels": "ab"}, "labels is a single str"),
        ([], {}, "empty"),
        ("0+", {}, "single str"),
        (KET, {}, "single Statevector"),
        (circuit_for_ket(), {}, "single QuantumCircuit"),
        (qutip.basis(2), {}, "single Qobj"),
        ([1, 0], {}, "bare state"),
        (KET.data[:, None], {}, "bare state"),
        (RHO.data, {"normalize": True}, "bare density matrix"),
        ({"0", "1"}, {}, "not an ordered"),
        (["0" * 40, [1, 0]], {}, "40 qubits.*TiB.*from_gram"),
    ],
)
def test_bad_input_is_refused(states, options, message):
    with pytest.raises(InvalidInputError, match=message) as caught:
        Ensemble(states, **options)
    assert isinstance(caught.value, ValueError)
    assert isinstance(caught.value, QiskitError)


@pytest.mark.parametrize(("dim", "count"), [(8, 5), (3, 7), (2, 1)])
def test_overlaps_alone_give_the_same_optimum(dim, count):
    ensemble = library.random_ensemble(count, dim, seed=2)
    kets = np.array([state.data for state in ensemble.states])
    priors = np.random.default_rng(0).dirichlet(np.ones(count))
    abstract = Ensemble.from_gram(kets.conj() @ kets.T, priors)
    stand_ins = np.array([state.data for state in abstract.states])
    np.testing.assert_allclose(stand_ins.conj() @ stand_ins.T, kets.conj() @ kets.T, atol=1e-13)
    assert abstract.dim == min(dim, count)
    result = solve(abstract)
    expected = solve(ensemble, priors).success_probability
    assert result.success_probability == pytest.approx(expected, abs=1e-9)
    for action in (result.to_circuit, result.verify):
        with pytest.raises(InvalidInputError, match="only by its overlaps"):
            action()


@pytest.mark.parametrize(
    "gram", [[[1, 2], [2, 1]], [[1, 0.5], [0.1, 1]], [[2, 0], [0, 1]], [[0, 0], [0, 1]], [1, 0]]
)
def test_impossible_overlaps_are_refused(gram):
    with pytest.raises(InvalidInputError, match="gram"):
        Ensemble.from_gram(gram)


@pytest.mark.parametrize("k", [1, 3, 100, 10**6])
def test_copies_of_two_pure_states(k):
    angle = 0.5 / np.sqrt(k)
    copies = Ensemble([[1, 0], [1j * np.cos(angle), np.sin(angle)]]).copies(k)
    expected = (1 + np.sqrt(1 - np.cos(angle) ** (2 * k))) / 2
    assert solve(copies).success_probability == pytest.approx(expected, abs=1e-9)
    assert copies.dim == (2**k if k <= 3 else 2)


@pytest.mark.parametrize("k", [2, 50])
def test_copies_carry_the_truncation_error(k):
    signal = library.psk(2, 0.1)
    assert signal.copies(k).truncation_error == k * signal.truncation_error > 0


def test_copies_of_mixed_states_are_tensor_powers():
    states, priors = random_problem(2, 3, 2)
    ensemble = Ensemble(states, priors)
    np.testing.assert_allclose(matrices(ensemble.copies(2)), [np.kron(s, s) for s in states])
    assert solve(ensemble.copies(2)).verify(500, seed=1).consistent
    for k in (0, 1.5, 10**9):
        with pytest.raises(InvalidInputError, match="k is|copies"):
            ensemble.copies(k)
    with pytest.raises(InvalidInputError, match="copies"):
        Ensemble(*random_problem(3, 3, 2)).copies(40)


@pytest.mark.parametrize("form", [Kraus, Choi, SuperOp, PTM, lambda channel: Kraus(channel).data])
def test_evolve_applies_the_channel(form):
    states, priors = random_problem(2, 3)
    channel = random_quantum_channel(2, seed=4)
    expected = [sum(k @ state @ k.conj().T for k in Kraus(channel).data) for state in states]
    arrived = Ensemble(states, priors, labels=list("abc")).evolve(form(channel))
    np.testing.assert_allclose(matrices(arrived), expected, atol=1e-12)
    np.testing.assert_allclose(arrived.priors, priors)
    assert arrived.labels == ("a", "b", "c")


def test_evolve_takes_aer_errors_on_chosen_qubits():
    damped = Ensemble(["11"]).evolve(amplitude_damping_error(0.25), [1])
    np.testing.assert_allclose(matrices(damped)[0], np.diag([0, 0.25, 0, 0.75]), atol=1e-14)
    faint = Ensemble(["0"]).evolve(depolarizing_error(2e-9, 1))
    assert matrices(faint)[0, 1, 1] == pytest.approx(1e-9, rel=1e-6)


@pytest.mark.parametrize("channel", [depolarizing_error(0.1, 2), Kraus([np.eye(2) / 2]), "noise"])
def test_evolve_refuses_what_is_no_channel_for_these_states(channel):
    with pytest.raises(InvalidInputError, match="channel"):
        Ensemble(["0", "+"]).evolve(channel)


def test_an_ensemble_shows_what_it_holds():
    ensemble = Ensemble({"<b>": [0.6, 0.8j], "dim": [[0.5, -0.2j], [0.2j, 0.5]]}, [0.25, 0.75])
    assert "<b>    0.2500  0.6|0> + 0.8i|1>" in str(ensemble)
    assert "dim    0.7500  mixed, Bloch vector (0, 0.4, 0)" in str(ensemble)
    assert "<b>" not in ensemble._repr_html_()
    large = [
        library.random_ensemble(1000, 64, rank=2),
        Ensemble(products(40, 2)),
        ensemble.copies(50),
    ]
    assert all(len(str(each)) < 1500 for each in large)


def test_a_circuit_evolves_states_that_state_no_subsystems():
    states, _ = random_problem(4, 2, 2)
    circuit = QuantumCircuit(2)
    circuit.ry(0.4, 0)
    circuit.cx(0, 1)
    circuit.reset(0)
    arrived = Ensemble([DensityMatrix(state, dims=(4,)) for state in states]).evolve(circuit)
    for state, found in zip(states, arrived.states):
        assert DensityMatrix(found).data == pytest.approx(DensityMatrix(state).evolve(circuit).data)
