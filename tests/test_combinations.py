"""Features in any combination. Each step agrees with the dense problem, or is clearly refused.

The dense problem is kept here as plain matrices, and shares no code with the forms of input.
Set OPTDETECT_EXAMPLES to draw more than the quick run does, and OPTDETECT_SEED to draw others.
"""

import os
import pickle
import re
import tempfile
import warnings
from contextlib import contextmanager
from functools import reduce
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, example, given, settings
from hypothesis import strategies as st
from matplotlib import pyplot as plt
from qiskit import QuantumCircuit
from qiskit.quantum_info import DensityMatrix, Kraus, Statevector, random_quantum_channel
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, PauliError, PauliLindbladError, ReadoutError
from scipy.linalg import block_diag
from scipy.special import entr
from scipy.stats import unitary_group

from qiskit_optdetect import (
    ChannelDiscrimination,
    DiscriminationResult,
    Ensemble,
    InvalidInputError,
    OptDetectWarning,
    OptimalDiscrimination,
    append_measurement,
    verify_all,
    visualization,
)
from qiskit_optdetect.strategies import MinimumError, OneWayLOCC
from qiskit_optdetect.synthesis.representations import Representations
from tests.hard_ensembles import random_state
from tests.nudging import nudged
from tests.structured_ensembles import STRATEGIES, damping, pauli_channel
from tests.test_compatibility import HEADING, ROWS

pytestmark = pytest.mark.slow
drawn = settings(
    max_examples=int(os.environ.get("OPTDETECT_EXAMPLES", 16)),
    suppress_health_check=list(HealthCheck),
    phases=[Phase.generate],  # A failing draw is short already, and shrinking takes minutes.
)
MAX_SPAN = 70
SEEDS = st.integers(0, 2**30).map(lambda seed: [seed, int(os.environ.get("OPTDETECT_SEED", 0))])


@contextmanager
def refused_only_for(causes):
    try:
        yield
    except InvalidInputError as error:
        if not re.search(causes, str(error)):
            raise


def circuit_of(rng, width, spare_bits=0):
    circuit = QuantumCircuit(width, spare_bits)
    is_entangled = rng.random() < 0.6
    for qubit in range(width):
        circuit.u(*rng.uniform(0, 2 / width**0.5, 3), qubit)
        if qubit and is_entangled:
            circuit.cx(qubit - 1, qubit)
    return circuit


def bloch_vector(rng):
    vector = rng.normal(size=3)
    return vector / np.linalg.norm(vector) * rng.choice([1, 0.8, 0.5])


def in_blocks(rng):
    """A state leaves some blocks empty, so a block may hold only states that gain nothing."""
    weights = rng.dirichlet([5] * 8) * (rng.random(8) < rng.choice([0.6, 1]))
    weights[0] += 1 - weights.sum()
    return block_diag(*(weight * random_state(rng, 8, 4) for weight in weights))


FORMS = {
    "kets": lambda rng: random_state(rng, 4),
    "qutrits": lambda rng: random_state(rng, 3, 2),
    "matrices": lambda rng: DensityMatrix(random_state(rng, 4, 2)),
    "labels": lambda rng: "".join(rng.choice(list("01+-rl"), 2)),
    "circuits": lambda rng: circuit_of(rng, 3),
    "circuits with bits": lambda rng: circuit_of(rng, 2, 5),
    "wide circuits": lambda rng: circuit_of(rng, 14),
    "blocks": in_blocks,
    "bloch": bloch_vector,
    "gram": lambda rng: random_state(rng, 3),
}


def columns_of(item, form):
    """K with ρ = K K†, by Qiskit's own simulation."""
    if form == "bloch":
        x, y, z = item
        item = np.array([[1 + z, x - 1j * y], [x + 1j * y, 1 - z]]) / 2
    if isinstance(item, str):
        item = Statevector.from_label(item)
    data = np.asarray(Statevector(item) if isinstance(item, QuantumCircuit) else item)
    if data.ndim == 1:
        return data[:, None]
    values, vectors = np.linalg.eigh(data)
    return (vectors * np.sqrt(values.clip(0)))[:, values > 1e-13]


def thin(columns, least_weight=1e-20):
    left, values, _ = np.linalg.svd(columns, full_matrices=False)
    kept = (left * values)[:, values**2 > least_weight]
    return kept / np.linalg.norm(kept)


class Dense:
    """The same states as plain matrices. `is_real` says whether they still have their own basis."""

    def __init__(self, columns, priors, labels):
        self.columns, self.priors, self.labels = columns, priors, labels
        self.is_real = True

    def on_span(self):
        left, values, _ = np.linalg.svd(np.hstack(self.columns), full_matrices=False)
        return [left[:, values > 1e-12].conj().T @ each for each in self.columns]

    def copies(self, count):
        if len(self.columns[0]) ** count > 256:
            self.columns, self.is_real = self.on_span(), False
        self.columns = [reduce(np.kron, [each] * count) for each in self.columns]

    def can_copy(self, count):
        dim = min(len(self.columns[0]), sum(each.shape[1] for each in self.columns))
        rank = sum(each.shape[1] ** count for each in self.columns)
        return dim**count <= 5000 and min(rank, dim**count) <= MAX_SPAN

    def merged(self):
        names = list(dict.fromkeys(self.labels))
        groups = [np.flatnonzero(np.array(self.labels) == name) for name in names]
        weights = [
            self.priors[each] if self.priors[each].any() else each * 0 + 1 for each in groups
        ]
        self.columns = [
            thin(np.hstack([w**0.5 * self.columns[i] for w, i in zip(*pair)]))
            for pair in zip(weights, groups)
        ]
        self.priors, self.labels = np.array([self.priors[each].sum() for each in groups]), names

    def evolve(self, kraus):
        rest = np.eye(len(self.columns[0]) // 2)
        self.columns = [
            thin(np.hstack([np.kron(rest, operator) @ each for operator in kraus.data]))
            for each in self.columns
        ]

    def holevo_information(self):
        mean = np.hstack([prior**0.5 * each for prior, each in zip(self.priors, self.columns)])
        spectra = [np.linalg.svd(each, compute_uv=False) ** 2 for each in (mean, *self.columns)]
        return np.dot([1, *-self.priors], [entr(each).sum() / np.log(2) for each in spectra])

    def problem(self, strategy, dims):
        columns = self.columns
        if dims is None:  # A random basis leaves no blocks to find.
            columns = self.on_span()
            size = max(2, len(columns[0]))
            turn = unitary_group.rvs(size, random_state=1)[:, : len(columns[0])]
            columns = [turn @ each for each in columns]
        states = [DensityMatrix(each @ each.conj().T, dims) for each in columns]
        return OptimalDiscrimination(states, self.priors, strategy=strategy)


def ensemble_after(form, changes, rng, is_reversed=False):
    """An ensemble in that form after those changes, and the dense one."""
    count = int(rng.choice([1, 2, 3], p=[0.1, 0.4, 0.5]))
    items = [FORMS[form](rng) for _ in range(count)]
    if count > 1 and rng.random() < 0.15:
        items[1] = items[0]
    if rng.random() < 0.3 and isinstance(items[0], np.ndarray | DensityMatrix):
        items = [nudged(item, seed) for seed, item in enumerate(items)]
    priors = rng.dirichlet([4] * count) * (np.arange(count) != rng.integers(2, 5))
    priors, labels = priors / priors.sum(), list(rng.permutation(["a", "$b", "a"][:count]))
    if is_reversed:
        items, priors, labels = items[::-1], priors[::-1], labels[::-1]
    dense = Dense([columns_of(item, form) for item in items], priors, labels)
    if form == "gram":
        ensemble = Ensemble.from_gram(np.conj(items) @ np.transpose(items), priors, labels=labels)
    else:
        ensemble = (Ensemble.from_bloch if form == "bloch" else Ensemble)(
            items, priors, labels=labels
        )

    for change in changes:
        with refused_only_for("overlaps|stand-ins|and the limit is"):
            if change == "merged":
                ensemble = ensemble.merged()
                dense.merged()
            elif change == "rank_tol" and dense.is_real and ensemble.dim <= 256:
                ensemble = Ensemble(ensemble, rank_tol=1e-15)
            elif change == "evolve" and dense.is_real and ensemble.dim in (2, 4, 8, 16, 32, 64):
                ensemble = ensemble.evolve(damping(0.3), [0])
                dense.evolve(damping(0.3))
            elif isinstance(change, int) and dense.can_copy(change):
                ensemble = ensemble.copies(change)
                dense.copies(change)
    return ensemble, dense


def assert_same_optimum(first, second):
    one, other = first.certificate, second.certificate
    assert max(one.gap, other.gap) <= 1e-5, (one, other)
    assert one.lower_bound <= other.upper_bound + 1e-7, (one, other)
    assert other.lower_bound <= one.upper_bound + 1e-7, (one, other)


def circuit_or_remedy(result, **options):
    """The circuit. If it is refused with a remedy, that has to give one."""
    try:
        return result.to_circuit(**options)
    except InvalidInputError as error:
        if "max_two_qubit_gates=0) reads" in str(error):
            remedy = {"max_two_qubit_gates": 0}
        elif re.search("out for the exact circuit|Use method='auto'", str(error)):
            remedy = {"method": "analytic"}
        elif allowed := re.search(r"has (\d+) two-qubit gates; allow", str(error)):
            remedy = {**options, "max_two_qubit_gates": int(allowed[1])}
        else:
            raise
    try:
        return result.to_circuit(**remedy)
    except InvalidInputError as error:
        raise AssertionError(f"The remedy {remedy} was refused too.") from error


def noisy_backend():
    model = NoiseModel(["u", "cx"])
    model.add_all_qubit_quantum_error(PauliLindbladError(["XI", "ZZ"], [0.01, 0.02]), "cx")
    model.add_all_qubit_quantum_error(PauliError(["I", "Y"], [0.995, 0.005]), "u")
    model.add_all_qubit_readout_error(ReadoutError([[0.98, 0.02], [0.05, 0.95]]))
    return AerSimulator(noise_model=model)


def is_small(result):
    """Whether its exact circuit takes a moment, or is refused in one."""
    return max(result.ensemble.ranks) <= 4 and not 16 < result.ensemble.dim <= 4096


def reloaded(result):
    with tempfile.TemporaryDirectory() as folder:
        result.save(Path(folder, "saved"))
        try:
            return type(result).load(Path(folder, "saved"))
        except InvalidInputError as error:
            raise AssertionError("What was saved does not open.") from error


def assert_ran_as_predicted(run):
    assert run.p_value > 1e-7
    assert run._repr_html_()


def check_circuit(result, options):
    if not is_small(result) and options.get("max_two_qubit_gates") != 0:
        return
    circuit = circuit_or_remedy(result, **options)
    angles = [abs(angle) for item in circuit.data if item.name == "u" for angle in item.params]
    assert max(angles, default=0) <= np.pi
    score = result.evaluate(circuit)
    assert score.success_probability == pytest.approx(
        circuit.metadata["success_probability"], abs=1e-7 + 2 * circuit.metadata.get("accuracy", 0)
    )
    if circuit.metadata["exact"]:
        np.testing.assert_allclose(score.confusion_matrix, result.confusion_matrix, atol=1e-7)
    program = QuantumCircuit(circuit.metadata["num_system_qubits"])
    assert append_measurement(program, circuit, program.qubits).labels == result.povm.labels
    if circuit.size() < 500:
        backend = options.get("backend")
        assert_ran_as_predicted(result.verify(300, circuit=circuit, backend=backend, seed=1))


def take_step(result, step):
    """Do one thing with a result for states or for channels, and return the one to go on with."""
    if step == "check":
        assert result.certificate.check()
    elif step in ("save", "pickle"):
        again = reloaded(result) if step == "save" else pickle.loads(pickle.dumps(result))
        assert str(again) == str(result)
        np.testing.assert_allclose(again.confusion_matrix, result.confusion_matrix, atol=1e-12)
        return again
    elif step == "print":
        assert "<table>" in result._repr_html_()
        assert result.to_dict()["gap"] == result.certificate.gap
        assert str(result.povm).startswith("POVM")
    elif step == "plot":
        assert visualization.plot_confusion_matrix(result).axes
        plt.close("all")
    elif step in ("verify", "verify with noise"):
        if is_small(getattr(result, "detector", result)):
            backend = noisy_backend() if "noise" in step else None
            for run in verify_all([result] * (1 + (backend is None)), 300, backend=backend, seed=1):
                assert_ran_as_predicted(run)
                assert str(reloaded(run)) == str(run)
    elif step == "tune":
        detector = getattr(result, "detector", result)
        if detector.ensemble.dim <= 4 and max(detector.ensemble.ranks) <= 2:
            tuned = detector.tune(100, backend=noisy_backend(), seed=1)
            assert_ran_as_predicted(detector.verify(300, backend=noisy_backend(), circuit=tuned))
    elif step == "information":
        detector = getattr(result, "detector", result)
        states = detector.ensemble
        most = states.holevo_information() + 1e-8
        guessing = states.mutual_information(detector.povm)
        assert guessing <= most
        if sum(states.ranks) <= 6:
            assert guessing - 1e-6 <= states.accessible_information()[0] <= most
    elif step == "evaluate":
        detector = getattr(result, "detector", result)
        score = detector.evaluate(detector.povm)
        np.testing.assert_allclose(score.confusion_matrix, result.confusion_matrix, atol=1e-9)
        assert score.shortfall <= 1e-9
    else:
        check_circuit(getattr(result, "detector", result), step)
    return result


STEP_CHOICES = [
    *("check", "save", "pickle", "print", "plot", "evaluate"),
    *("verify", "verify with noise", "tune", "information"),
    {"method": "analytic"},
    {"method": "dynamic", "named_gates": True},
    {"max_two_qubit_gates": 0},
    {"max_two_qubit_gates": 1},
    {"method": "noise_aware", "backend": noisy_backend(), "max_two_qubit_gates": 2},
]
STEPS = st.lists(st.sampled_from(STEP_CHOICES), min_size=2, max_size=5)
CHANGES = [2, 3, 5, 6, "merged", "evolve", "rank_tol"]  # A number stands for so many copies.
# A constraint that no short circuit meets, a party that is no qubit, and the limits on size.
CAUSES = (
    "No circuit .* was found whose|needs qubits of its own|and the limit is|bond dimension above"
)
USES = [(1, False), (2, False), (2, True), (40, False), (40, True)]


def rows_of(result):
    """The rows of the manual's table of what works with what that apply to a result."""
    solved = getattr(result, "detector", result)._solved
    space, scoring, representations = solved.source.space, solved.scoring, Representations(solved)
    applies = {
        "`Unambiguous`": scoring.supports is not None,
        "`ppt`": bool(scoring.cones),
        "States known by their overlaps": not space.has_qubits,
        "Many copies of a mixed qubit": space.qubit_copies() is not None and not space.is_dense,
        "Entangled states on over": space.has_qubits
        and representations.is_wide
        and not representations.has_few_kets
        and representations.marginals is None,
    }
    return [row for row in ROWS if any(row[0].startswith(k) for k in applies if applies[k])]


def columns_for(step):
    if isinstance(step, dict):
        columns = ['`"noise_aware"`' if step.get("method") == "noise_aware" else "Exact circuit"]
        return columns + ["Budget"] * ("max_two_qubit_gates" in step)
    if step.startswith("verify"):
        return ["`verify`", "Exact circuit"]
    return {"tune": ["`tune`"], "information": ["Accessible information"]}.get(step, [])


def walk(result, steps):
    """A step may be refused only if the table says "no", or for a cause that the manual lists."""
    for step in steps:
        cells = [row[HEADING.index(name)] for row in rows_of(result) for name in columns_for(step)]
        with refused_only_for("." if "no" in cells else CAUSES if columns_for(step) else "^$"):
            result = take_step(result, step)


@drawn
@given(
    st.sampled_from(list(FORMS)),
    st.lists(st.sampled_from(CHANGES), max_size=3),
    st.sampled_from(list(STRATEGIES)),
    STEPS,
    SEEDS,
)
@example("qutrits", [], "Custom, CrossQSD", [{"max_two_qubit_gates": 1}], [923, 502])
def test_states(form, changes, name, steps, seed):
    with warnings.catch_warnings(action="ignore", category=OptDetectWarning):
        ensemble, dense = ensemble_after(form, changes, np.random.default_rng(seed))
        is_ppt = "ppt" in name
        if is_ppt and 8 < ensemble.dim <= 4096:
            return
        try:
            strategy = STRATEGIES[name](dense.priors)
            result = OptimalDiscrimination(ensemble, strategy=strategy).solve()
        except InvalidInputError as error:
            needs_two = "Exclusion" in name or name == "BayesCost"
            if not (is_ppt or name == "NeymanPearson" or (needs_two and len(ensemble) == 1)):
                raise AssertionError("The dense problem has an answer.") from error
            return
        dims = ensemble.states[0].dims() if is_ppt else None
        assert_same_optimum(result, dense.problem(strategy, dims).solve())
        assert_measures_its_states_when_made_anew(result, form, changes, seed)
        assert ensemble.holevo_information() == pytest.approx(dense.holevo_information(), abs=1e-7)
        walk(result, steps)


def assert_measures_its_states_when_made_anew(result, form, changes, seed):
    """The same states in the reverse order have other stand-ins, but the same probabilities."""
    if form != "gram" and result.ensemble.dim <= 256:
        again, _ = ensemble_after(form, changes, np.random.default_rng(seed), is_reversed=True)
        found = result.povm.probabilities(again)
        for row in result.confusion_matrix:
            assert np.abs(found - row).max(axis=1).min() <= 1e-6


@settings(drawn, max_examples=drawn.max_examples // 4)
@given(
    st.sampled_from(["kets", "qutrits", "matrices", "labels", "circuits", "bloch", "gram"]),
    st.lists(st.sampled_from([2, "merged", "evolve", "rank_tol"]), max_size=2),
    st.sampled_from([OneWayLOCC([0]), OneWayLOCC([1]), MinimumError(ppt=[0], extension=2)]),
    STEPS,
    SEEDS,
)
def test_two_parties(form, changes, strategy, steps, seed):
    with warnings.catch_warnings(action="ignore", category=OptDetectWarning):
        ensemble, dense = ensemble_after(form, changes, np.random.default_rng(seed))
        if ensemble.dim > 9:
            return
        with refused_only_for("subsystem|overlaps|stand-ins"):
            result = OptimalDiscrimination(ensemble, strategy=strategy).solve()
            ppt = MinimumError(ppt=getattr(strategy, "first", [0]))
            bound = dense.problem(ppt, ensemble.states[0].dims()).solve().certificate.upper_bound
            assert dense.priors.max() - 1e-7 <= result.success_probability <= bound + 1e-9
            walk(result, steps)


def gate_with_bits(rng):
    circuit = QuantumCircuit(1, 3)
    circuit.u(*rng.uniform(0, 2, 3), 0)
    return circuit


CHANNELS = [
    lambda rng: str(rng.choice(list("IXYZH"))),
    gate_with_bits,
    lambda rng: damping(rng.choice([0.2, 0.5, 1])),
    lambda rng: pauli_channel(*rng.dirichlet([1] * rng.integers(2, 5))),
    lambda rng: Kraus(random_quantum_channel(2, rank=2, seed=int(rng.integers(99)))),
]


@drawn
@given(
    st.lists(st.sampled_from(CHANNELS), min_size=2, max_size=3),
    st.sampled_from(USES),
    st.sampled_from([name for name in STRATEGIES if "ppt" not in name]),
    STEPS,
    SEEDS,
)
def test_channels(kinds, use, name, steps, seed):
    rng = np.random.default_rng(seed)
    channels, priors = [kind(rng) for kind in kinds], rng.dirichlet([4] * len(kinds))
    options = {"uses": use[0], "adaptive": use[1], "strategy": STRATEGIES[name](priors)}
    if name == "MaximumConfidence":
        options.update(uses=1, adaptive=False, probe=random_state(rng, 4))
    elif name in ("MinimumError", "BayesCost", "Exclusion") and not use[1] and rng.random() < 0.5:
        options["reference_qubits"] = int(rng.integers(2))
    with warnings.catch_warnings(action="ignore", category=OptDetectWarning):
        try:
            problem = ChannelDiscrimination(channels, priors, **options)
        except InvalidInputError as error:
            if allowed := re.search(r"at most uses=(\w+)", str(error)):
                ChannelDiscrimination(channels, priors, **{**options, "uses": int(allowed[1])})
            if "With adaptive=True" in str(error):
                ChannelDiscrimination(channels, priors, **{**options, "adaptive": True})
            return
        result = problem.solve()
        # The best experiment is also the best measurement of the states that it gives.
        dense = Dense([columns_of(each, "") for each in result.detector.ensemble], priors, None)
        proved = result.detector if "reference_qubits" in options else result
        assert_same_optimum(proved, dense.problem(options["strategy"], None).solve())
        walk(result, steps)


def test_a_refusal_that_the_table_does_not_allow_fails(monkeypatch):
    def refuse(*_, **__):
        raise InvalidInputError("This is not supported.")

    monkeypatch.setattr(DiscriminationResult, "to_circuit", refuse)
    budget = [{"max_two_qubit_gates": 0}]
    walk(OptimalDiscrimination(["0", "+"], strategy="unambiguous").solve(), budget)
    with pytest.raises(InvalidInputError, match="not supported"):
        walk(OptimalDiscrimination(["0", "+"]).solve(), budget)
