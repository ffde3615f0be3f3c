import cvxpy as cp
import numpy as np
import pytest
from qiskit.quantum_info import DensityMatrix, Statevector
from scipy.linalg import eigh, null_space

from qiskit_optdetect import (
    InvalidInputError,
    OptDetectWarning,
    OptimalDiscrimination,
    library,
)
from qiskit_optdetect.strategies import (
    BayesCost,
    ErrorMargin,
    Exclusion,
    FixedInconclusive,
    MaximumConfidence,
    Minimax,
    MinimumError,
    NeymanPearson,
    Unambiguous,
)
from tests.reference import (
    assert_valid,
    born,
    circuit_confusion,
    primal_optimum,
    random_problem,
    solve,
    success,
)

A = ["0", "+"]
HELSTROM = (1 + 0.5**0.5) / 2
BELL = library.bell().states


@pytest.mark.slow
@pytest.mark.parametrize(
    ("states", "strategy", "expected"),
    [
        (A, BayesCost([[0, 1], [1, 0]]), 1 - HELSTROM),
        (A, Unambiguous(), 1 - 0.5**0.5),
        (A, FixedInconclusive(0.3), 0.6347209),
        (A, FixedInconclusive(0), HELSTROM),
        (A, FixedInconclusive(0.9), 0.1),
        (A, FixedInconclusive(1), 0),
        (A, ErrorMargin(0.05), 0.5849235),
        (A, ErrorMargin(0), 1 - 0.5**0.5),
        (A, ErrorMargin(1 - HELSTROM), HELSTROM),
        (A, ErrorMargin(1), HELSTROM),
        (library.trine(), MaximumConfidence(), 2 / 3),
        (library.paper_example(), Minimax(), 0.64),
        (A, NeymanPearson(0.1), 0.8),
        (A, NeymanPearson(0), 0.5),
        (A, NeymanPearson(0.7), 1),
        (A, Exclusion(), 0.8535534),
        (A, Exclusion(unambiguous=True), 1 - 0.5**0.5),
        (library.trine(), Exclusion(), 1),
        (library.pbr(), Exclusion(), 1),
        (library.pbr(), Exclusion(unambiguous=True), 1),
        (BELL[:3], MinimumError(ppt=[0]), 2 / 3),
        (BELL, MinimumError(ppt=[1]), 1 / 2),
        (BELL[:2], Unambiguous(ppt=[0]), 1),
    ],
    ids=str,
)
def test_known_values_through_the_whole_pipeline(states, strategy, expected):
    result = solve(states, strategy=strategy)
    assert_valid(result)
    assert result.objective_value == pytest.approx(expected, abs=1e-7)
    assert result.solver == "native"
    assert result.certificate.gap <= (1e-7 if getattr(strategy, "ppt", None) else 1e-9)
    circuit = result.to_circuit("analytic")
    confusion = circuit_confusion(circuit, result.ensemble)
    np.testing.assert_allclose(confusion, result.confusion_matrix, atol=1e-8)
    run = result.verify(4000, circuit=circuit, seed=1)
    assert run.consistent
    assert run.predicted_objective == pytest.approx(expected, abs=1e-7)
    low, high = run.objective_interval
    assert low <= run.objective_value <= high <= low + 0.05
    assert run.objective_value == pytest.approx(expected, abs=0.03)


def inside(operators, spaces):
    """Constraints that put each operator on the columns of its space, and stay solvable."""
    rules = []
    for operator, space in zip(operators, spaces):
        block = cp.Variable((space.shape[1],) * 2, hermitian=True)
        rules += [operator == space @ block @ space.conj().T, block >> 0]
    return rules


def models(states, priors):
    """For each strategy: outcomes, objective and constraints, in plain CVXPY."""
    m, hit = len(states), success(priors)
    costs = np.random.default_rng(0).normal(size=(m, m + 1))
    mixture = np.tensordot(priors, states, axes=1)

    def miss(table):
        return priors @ cp.sum(table[:, :m], axis=1) - hit(table)

    def kernels(sources):
        return lambda _, ops: inside(ops, [null_space(s, rcond=1e-10) for s in sources])

    yield BayesCost(costs), m + 1, lambda t: -cp.sum(cp.multiply(priors[:, None] * costs, t))
    yield FixedInconclusive(0.2), m + 1, hit, lambda t, _: [priors @ t[:, m] == 0.2]
    yield ErrorMargin(0.03), m + 1, hit, lambda t, _: [miss(t) <= 0.03]
    yield Minimax(), m, lambda t: cp.min(cp.diag(t))
    yield Exclusion(), m, miss
    yield Exclusion(unambiguous=True), m + 1, miss, kernels(states)
    others = [mixture - prior * state for prior, state in zip(priors, states)]
    if all(null_space(other, rcond=1e-10).size for other in others):
        yield Unambiguous(), m + 1, hit, kernels(others)
    if m == 2:
        yield NeymanPearson(0.05), 2, lambda t: t[1, 1], lambda t, _: [t[0, 1] <= 0.05]


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["auto", "scs"])
@pytest.mark.parametrize("size", [(2, 3, 1), (4, 3, 1), (3, 2, 2), (4, 3, 2), (6, 3, 2)], ids=str)
def test_strategies_agree_with_plain_models(size, solver):
    states, priors = random_problem(*size)
    for strategy, *model in models(states, priors):
        result = solve(states, priors, strategy=strategy, solver=solver)
        assert_valid(result)
        value = result.objective_value * (-1 if isinstance(strategy, BayesCost) else 1)
        assert value == pytest.approx(primal_optimum(states, *model), abs=2e-6), strategy
        bounds = result.certificate.lower_bound, result.certificate.upper_bound
        assert bounds[0] - 1e-12 <= result.objective_value <= bounds[1] + 1e-12 <= bounds[0] + 1e-7
        total = result.success_probability + result.error_probability
        assert total + result.inconclusive_probability == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("priors", [[1, 0, 0], [0.5, 0.2, 0.3]])
def test_a_rate_of_zero_is_minimum_error(priors):
    states, _ = random_problem(4, 3)
    result = solve(states, priors, strategy=FixedInconclusive(0))
    assert (result.solver, result.inconclusive_probability) == ("native", 0)
    assert result.objective_value == pytest.approx(solve(states, priors).objective_value, abs=1e-9)


def test_constraints_hold_to_rounding():
    states, priors = random_problem(6, 3, 2)
    fixed = solve(states, priors, strategy=FixedInconclusive(0.2))
    assert fixed.inconclusive_probability == pytest.approx(0.2, abs=1e-12)
    assert solve(states, priors, strategy=ErrorMargin(0.01)).error_probability <= 0.01 + 1e-12
    table = born(states, solve(states, priors, strategy=Unambiguous()).povm.operators)[:, :3]
    assert np.abs(table - np.diag(table.diagonal())).max() < 1e-14


@pytest.mark.parametrize("p", [0.5, 0.4, 1 / 3, 0.2, 0.01])
def test_both_jaeger_shimony_regimes(p):
    overlap = 0.5**0.5
    both = p / (1 - p) >= overlap**2
    expected = 1 - 2 * overlap * np.sqrt(p * (1 - p)) if both else (1 - p) * (1 - overlap**2)
    result = solve(["r", "+"], [p, 1 - p], strategy=Unambiguous())
    assert result.objective_value == pytest.approx(expected, abs=1e-7)
    assert result.povm.ranks == (int(p > 0.34), 1, 1)


@pytest.mark.parametrize("strategy", [Unambiguous(), Exclusion(unambiguous=True)], ids=str)
def test_states_with_one_support_are_never_told_apart(strategy):
    with pytest.warns(OptDetectWarning, match="always inconclusive.*support"):
        result = solve([np.diag([0.85, 0.15]), np.diag([0.15, 0.85])], strategy=strategy)
    assert result.objective_value == 0


@pytest.mark.parametrize(
    ("strategy", "value"),
    [(Minimax(), 0.5), (ErrorMargin(0.1), 0.1), (NeymanPearson(0.2), 0.2), (MinimumError(), 0.5)],
    ids=str,
)
def test_a_span_of_one_complex_dimension(strategy, value):
    result = solve(["r+", "r+"], strategy=strategy, solver="clarabel")
    assert result.objective_value == pytest.approx(value, abs=1e-7)
    assert_valid(result)


def test_a_dependent_set_still_identifies_the_states_that_it_can():
    result = solve(["00", "01", "0+", "+r"], strategy=Unambiguous())
    np.testing.assert_allclose(result.confusion_matrix.diagonal(), [0, 0, 0, 0.5], atol=1e-7)


@pytest.mark.parametrize("size", [(2, 3, 1), (3, 4, 2), (4, 3, 4)], ids=str)
def test_maximum_confidence(size):
    states, priors = random_problem(*size)
    mixture = np.tensordot(priors, states, axes=1)
    spectra = [eigh(prior * state, mixture) for prior, state in zip(priors, states)]
    result = solve(states, priors, strategy=MaximumConfidence())
    used = np.array(result.povm.ranks[:-1]) > 0
    best = np.array([values[-1] for values, _ in spectra])
    np.testing.assert_allclose(result.confidences, np.where(used, best, np.nan), atol=1e-10)
    lines = [vectors[:, -1:] for _, vectors in spectra]
    conclusive = primal_optimum(
        states, len(states) + 1, lambda t: 1 - priors @ t[:, -1], lambda _, ops: inside(ops, lines)
    )
    assert 1 - result.inconclusive_probability == pytest.approx(conclusive, abs=1e-6)
    assert result.objective_value == result.success_probability


def test_the_trine_is_never_inconclusive():
    result = solve(library.trine(), strategy=MaximumConfidence())
    assert result.povm.ranks == (1, 1, 1, 0)
    np.testing.assert_allclose(result.confidences, 2 / 3)


def test_least_favorable_priors_leave_nothing_to_gain():
    states, _ = random_problem(3, 4, 2)
    result = solve(states, strategy=Minimax())
    against = solve(states, result.least_favorable_priors)
    assert against.success_probability == pytest.approx(result.objective_value, abs=1e-7)
    assert against.least_favorable_priors is None


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_costs_can_group_states_in_any_unit(unit):
    states, priors = random_problem(3, 3, 2)
    result = solve(states, priors, strategy=BayesCost(unit * np.array([[5, 6], [5, 6], [6, 5]])))
    difference = np.tensordot(priors * [1, 1, -1], states, axes=1)
    error = (1 - np.abs(np.linalg.eigvalsh(difference)).sum()) / 2
    assert result.objective_value == pytest.approx(unit * (5 + error), rel=1e-10)
    assert (result.solver, result.error_probability) == ("native", pytest.approx(error))
    assert_valid(result)


def test_ppt_follows_qiskits_order():
    # Qubits 0 and 1 hold a Bell state, and qubit 2 is a bystander.
    states = [Statevector.from_label("r").tensor(state) for state in BELL]
    values = [solve(states, strategy=MinimumError(ppt=[q])).objective_value for q in range(3)]
    np.testing.assert_allclose(values, [0.5, 0.5, 1], atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [MinimumError, Exclusion, Unambiguous])
def test_ppt_agrees_with_a_plain_model(kind):
    matrices, priors = random_problem(6, 3)
    result = solve([DensityMatrix(m, (2, 3)) for m in matrices], priors, strategy=kind(ppt=[0]))
    assert_valid(result)
    for operator in result.povm.operators:
        transposed = DensityMatrix(operator, (2, 3)).partial_transpose([0])
        assert np.linalg.eigvalsh(transposed.data).min() >= -1e-7

    def rules(_, operators):
        spaces = [null_space(matrices.sum(0) - m, rcond=1e-10) for m in matrices]
        positive = [cp.partial_transpose(op, (3, 2), 1) >> 0 for op in operators]
        return positive + (inside(operators, spaces) if kind is Unambiguous else [])

    hit = success(priors)
    objective = (lambda t: 1 - hit(t)) if kind is Exclusion else hit
    expected = primal_optimum(matrices, 3 + (kind is Unambiguous), objective, rules)
    assert result.objective_value == pytest.approx(expected, abs=1e-5)


def test_minimal_keeps_the_constraints():
    strategy = FixedInconclusive(0.25)
    full, minimal = (
        solve(library.six_state(), strategy=strategy, minimal=m) for m in (False, True)
    )
    assert sum(minimal.povm.ranks) <= 5 < sum(full.povm.ranks)
    assert minimal.objective_value == pytest.approx(0.25, abs=1e-7)
    assert_valid(minimal)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: FixedInconclusive(1.2), "rate is 1.2"),
        (lambda: ErrorMargin(-0.1), "max_error"),
        (lambda: NeymanPearson(np.nan), "false_alarm"),
        (lambda: BayesCost([0, 1]), "shape"),
        (lambda: BayesCost([[0, np.inf]]), "infinity"),
        (lambda: Exclusion(unambiguous="yes"), "True or False"),
        (lambda: MinimumError(ppt=[]), "ppt is"),
        (lambda: MinimumError(ppt=[0, 0]), "once"),
        (lambda: MinimumError(ppt=0), "list"),
        (lambda: OptimalDiscrimination(A, strategy="best"), "one of minimum-error"),
        (lambda: OptimalDiscrimination(A, strategy=Minimax), "instance"),
        (lambda: OptimalDiscrimination(A, strategy=BayesCost([[0, 1]])), "1 rows"),
        (lambda: OptimalDiscrimination(A, strategy=BayesCost([[1, 1], [2, 2]])), "the same"),
        (lambda: OptimalDiscrimination([*A, "1"], strategy=NeymanPearson(0.1)), "3 states"),
        (lambda: OptimalDiscrimination(["0"], strategy=Exclusion()), "at least two"),
        (lambda: OptimalDiscrimination(BELL, strategy=Exclusion(ppt=[2])), "subsystems"),
        (lambda: OptimalDiscrimination(BELL, strategy=Exclusion(ppt=[0, 1])), "not all"),
    ],
)
def test_meaningless_requests_are_refused(attempt, message):
    with pytest.raises(InvalidInputError, match=message):
        attempt()


def test_strategies_by_name():
    assert solve(["0", "+"], strategy="unambiguous").strategy == Unambiguous()
    assert solve(["0", "+"], strategy="error-margin:0.05").strategy == ErrorMargin(0.05)


@pytest.mark.parametrize("solver", ["auto", "CLARABEL"])
def test_minimax_on_one_state(solver):
    result = solve(["r"], strategy=Minimax(), solver=solver)
    assert (result.objective_value, result.certificate.check()) == (pytest.approx(1), True)
    assert result.evaluate(result.povm).is_optimal
