"""Input that carries more than its numbers, or that is easily taken for something else."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from qiskit import QuantumCircuit, qasm3, qpy, transpile
from qiskit.circuit.random import random_circuit
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import (
    Choi,
    DensityMatrix,
    Operator,
    SparsePauliOp,
    Statevector,
    SuperOp,
    random_quantum_channel,
)
from qiskit.transpiler import CouplingMap
from qiskit_aer import AerSimulator

from qiskit_optdetect import (
    POVM,
    DiscriminationResult,
    Ensemble,
    InvalidInputError,
    OptDetectWarning,
    library,
)
from qiskit_optdetect.cli import main
from qiskit_optdetect.strategies import (
    ErrorMargin,
    Exclusion,
    MaximumConfidence,
    MinimumError,
    NeymanPearson,
    Unambiguous,
)
from tests.reference import random_problem, solve

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    import qutip

LINE = GenericBackendV2(60, coupling_map=CouplingMap.from_line(60), seed=1)
C, S, M = 0.85355339, 0.14644661, 0.35355339
TYPED = [[[C, M], [M, S]], [[S, M], [M, C]]]
TRINE_COLUMNS = np.array([state.data for state in library.trine().states]).T


def matrices(ensemble):
    return np.array([DensityMatrix(state).data for state in ensemble.states])


def test_a_swap_that_the_transpiler_removed_still_counts(tmp_path, capsys):
    first, second = QuantumCircuit(2), QuantumCircuit(2)
    first.x(0)
    first.swap(0, 1)
    second.x(0)
    circuits = transpile([first, second], AerSimulator())
    assert solve(circuits).success_probability == pytest.approx(1)
    with open(tmp_path / "both.qpy", "wb") as file:
        qpy.dump(circuits, file)
    assert main([str(tmp_path / "both.qpy"), "--json", "--shots", "0"]) == 0
    assert json.loads(capsys.readouterr().out)["success_probability"] == pytest.approx(1)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("layout", [None, [7, 3, 5]])
def test_routed_and_widened_circuits_mean_their_original_qubits(seed, layout):
    circuit, (states, _) = random_circuit(3, 6, max_operands=2, seed=seed), random_problem(16, 2)
    options = {"initial_layout": layout, "seed_transpiler": seed, "qubits_initially_zero": False}
    routed = transpile(circuit, LINE, optimization_level=1 + seed % 2, **options)
    np.testing.assert_allclose(matrices(Ensemble([routed]))[0], DensityMatrix(circuit), atol=1e-9)
    expected = [DensityMatrix(state).evolve(circuit, [3, 0, 1]).data for state in states]
    np.testing.assert_allclose(
        matrices(Ensemble(states).evolve(routed, [3, 0, 1])), expected, atol=1e-9
    )


def test_phases_that_the_transpiler_may_have_dropped_are_pointed_out():
    circuit = QuantumCircuit(1)
    circuit.h(0)
    circuit.s(0)
    with pytest.warns(OptDetectWarning, match="transpiled with its measurements"):
        Ensemble([transpile(circuit.measure_all(inplace=False), LINE)])


def test_physical_qubits_of_openqasm_keep_their_numbers():
    circuit = qasm3.loads('OPENQASM 3.0; include "stdgates.inc"; x $2;')
    assert Ensemble([circuit]).states[0] == Statevector.from_label("100")


def test_operators_keep_their_subsystems():
    swap = np.eye(16).reshape(4, 4, 4, 4).swapaxes(0, 1).reshape(16, 16)
    werner = [Operator((np.eye(16) + s * swap) / (16 + 4 * s), (4, 4), (4, 4)) for s in (1, -1)]
    assert solve(werner, strategy=MinimumError(ppt=[0])).objective_value == pytest.approx(
        0.7, abs=1e-6
    )
    choi = Choi(random_quantum_channel(2, 3, seed=1))
    assert Ensemble([choi], normalize=True).states[0].dims() == (3, 2)
    povm = POVM([Operator(np.eye(6), (2, 3), (2, 3))])
    with pytest.raises(InvalidInputError, match="subsystems"):
        povm.probabilities(Statevector.from_int(1, (3, 2)))


def test_a_qutip_space_that_is_no_tensor_product():
    states = [qutip.enr_fock([3, 3], 2, levels) for levels in ([1, 1], [0, 2])]
    result = solve(states)
    assert (result.ensemble.states[0].dims(), result.verify(20).success_rate) == ((6,), 1)


def test_priors_that_carry_labels_are_matched_by_them():
    for priors in (pd.Series({"+": 0.9, "0": 0.1}), {"+": 0.9, "0": 0.1}):
        assert Ensemble(["0", "+"], priors).priors.tolist() == [0.1, 0.9]


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (
            lambda: Ensemble(pd.DataFrame({"0": [1, 0], "1": [0.6, 0.8]})),
            "Ensemble.from_table",
        ),
        (lambda: Ensemble(SparsePauliOp(["I", "Z"], [0.5, 0.5])), "single SparsePauliOp"),
        (lambda: Ensemble([SuperOp(np.eye(4))], normalize=True), "is a channel"),
        (lambda: Ensemble([np.ma.array([1, 0], mask=[0, 1])]), "masked"),
        (lambda: Ensemble(["0", "1"], {"0": 0.5, "2": 0.5}), "Use the labels as keys"),
        (lambda: Ensemble(TRINE_COLUMNS), "transpose"),
        (lambda: Ensemble([[0.9, 0.1], [1, 0]]), "square roots"),
        (lambda: Ensemble([np.eye(2).ravel() / 2]), "flattened density matrix"),
        (lambda: Ensemble([np.diag([0.3, 0]), np.diag([0.2, 0.5])]), "may include the priors"),
        (lambda: Ensemble(["0", "1"], [0.6, 0.8]), "amplitudes"),
        (lambda: Ensemble([np.diag([1.1, -0.1])]), "project=True"),
        (lambda: Ensemble([np.eye(2) / 2], rank_tol=0.6), "leaves nothing"),
        (lambda: Ensemble([[[1, 0.6], [0, 0.8]]]), "Pass kets one by one"),
        (lambda: Ensemble.from_gram(2 - np.eye(50)), "no states have these overlaps"),
        (lambda: Ensemble.from_gram([[0.3, 0.1], [0.1, 0.7]]), "holds the priors"),
        (lambda: POVM([np.diag([0.8, 0.6]), np.diag([0.6, 0.8])]), "are Kraus operators"),
        (lambda: POVM([np.diag([1, 0.9999**0.5]), np.diag([0, 0.01])]), "are Kraus operators"),
        (lambda: POVM([np.diag([1, 0.8]), [[0, 0.6], [0, 0]]]), "are Kraus operators"),
    ],
)
def test_the_remedy_fits_the_mistake(attempt, message):
    with pytest.raises(InvalidInputError, match=message):
        attempt()


def test_kets_in_columns_are_pointed_out_also_when_rescaling():
    with pytest.warns(OptDetectWarning, match="columns"):
        Ensemble(TRINE_COLUMNS, normalize=True)
    assert solve(np.transpose(TRINE_COLUMNS)).success_probability == pytest.approx(2 / 3)


@pytest.mark.parametrize("seed", range(6))
def test_a_typed_gram_matrix_states_its_effect(seed):
    exact = library.random_ensemble(5, 2, seed=seed)
    kets = np.array([state.data for state in exact.states])
    with pytest.warns(OptDetectWarning, match="off by about") as caught:
        typed = Ensemble.from_gram((kets.conj() @ kets.T).round(3))
    stated = float(str(caught[0].message).split("off by about ")[1].split(". ")[0])
    moved = abs(solve(typed).success_probability - solve(exact).success_probability)
    assert moved <= stated <= 0.05


@pytest.mark.parametrize("dtype", [float, np.float32])
@pytest.mark.parametrize(
    ("strategy", "value"),
    [
        (Unambiguous(), 1 - 0.5**0.5),
        (ErrorMargin(0), 1 - 0.5**0.5),
        (NeymanPearson(0), 0.5),
        (Exclusion(unambiguous=True), 1 - 0.5**0.5),
    ],
    ids=str,
)
def test_a_kernel_that_hangs_on_noise_is_named(strategy, value, dtype, tmp_path):
    states = np.array(TYPED, dtype)
    with pytest.warns(OptDetectWarning) as caught:
        solve(states, strategy=strategy)
    assert "rank_tol=" in str(caught[0].message)
    assert ("kept" if dtype is float else "dropped") in str(caught[0].message)
    solve(Ensemble(states, rank_tol=1e-6), strategy=strategy).save(tmp_path / "saved")
    assert DiscriminationResult.load(tmp_path / "saved").objective_value == pytest.approx(
        value, abs=1e-6
    )


def test_thermal_states_have_no_kernel_to_rely_on():
    thermal = library.psk(2, 1, thermal_photons=1e-3)
    with pytest.warns(OptDetectWarning, match="eigenvalue .* rank_tol="):
        solve(thermal, strategy=Unambiguous())
    cleaned = Ensemble(thermal, rank_tol=0.01)
    assert (cleaned.labels, cleaned.truncation_error) == (
        thermal.labels,
        pytest.approx(1e-3, rel=0.01),
    )
    assert solve(cleaned, strategy=Unambiguous()).objective_value == pytest.approx(
        1 - np.exp(-2), abs=1e-6
    )


def test_kets_that_differ_by_noise():
    states = [[1, 0, 0], [1, 3e-7, 0], [0, 1, 0]]
    with pytest.warns(OptDetectWarning) as caught:
        solve(states, strategy=Unambiguous())
    assert "nearly dependent" in str(caught[0].message)
    merged = solve(Ensemble(states, rank_tol=1e-10), strategy=Unambiguous())
    assert merged.objective_value == pytest.approx(1 / 3, abs=1e-6)


def test_independent_states_have_full_confidence():
    with pytest.warns(OptDetectWarning, match="nearly dependent.*kept"):
        faint = solve(library.psk(8, 0.1), strategy=MaximumConfidence())
    for result in (faint, solve(library.psk(8, 0.3), strategy=MaximumConfidence(), minimal=True)):
        assert np.nanmin(result.confidences) == pytest.approx(1, abs=1e-6)


@pytest.mark.filterwarnings("ignore:project=True moved")
def test_projection_finds_the_nearest_state():
    import cvxpy as cp

    rng = np.random.default_rng(0)
    noise = rng.normal(size=(8, 16)).view(complex) * 0.008
    noise = noise + noise.conj().T
    estimate = random_problem(8, 1)[0][0] + noise - np.trace(noise) * np.eye(8) / 8
    nearest = cp.Variable((8, 8), hermitian=True)
    cp.Problem(
        cp.Minimize(cp.sum_squares(nearest - estimate)), [nearest >> 0, cp.trace(nearest) == 1]
    ).solve("SCS", eps=1e-10)
    assert np.linalg.eigvalsh(estimate)[0] < -0.03
    np.testing.assert_allclose(
        matrices(Ensemble([estimate], project=True))[0], nearest.value, atol=1e-7
    )


def test_a_files_own_gate_beats_the_legacy_table(tmp_path, capsys):
    text = 'OPENQASM 2.0; include "qelib1.inc"; gate sx a { x a; } qreg q[1]; sx q[0]; p(1) q[0];'
    (tmp_path / "own.qasm").write_text(text)
    assert main([str(tmp_path / "own.qasm"), "0", "--json", "--shots", "0"]) == 0
    assert json.loads(capsys.readouterr().out)["success_probability"] == pytest.approx(1)


def test_a_routed_circuit_from_qpy_means_its_original(tmp_path):
    circuit = random_circuit(3, 5, max_operands=2, seed=1)
    with open(tmp_path / "routed.qpy", "wb") as file:
        qpy.dump(transpile(circuit, LINE, initial_layout=[4, 7, 5], seed_transpiler=1), file)
    assert Ensemble.from_file(tmp_path / "routed.qpy")[0].equiv(Statevector(circuit))
