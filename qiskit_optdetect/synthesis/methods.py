"""The ordered table of ways to build a POVM's circuit, and the check that every circuit passes."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from typing import Literal, NamedTuple, get_args

import numpy as np
from qiskit import QuantumCircuit
from qiskit.providers import BackendV2

from qiskit_optdetect.core import simulation, tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.limits import whole_number
from qiskit_optdetect.core.linalg import Array, row_weights
from qiskit_optdetect.core.simulation import amplitudes, deviation
from qiskit_optdetect.exceptions import InvalidInputError, OptDetectError
from qiskit_optdetect.synthesis.decoding.decoders import TableDecoder
from qiskit_optdetect.synthesis.exact import dynamic, product
from qiskit_optdetect.synthesis.exact.analytic import analytic, binary_on_ancilla, estimated_gates
from qiskit_optdetect.synthesis.gates import Gates, empty_circuit, two_qubit_gates
from qiskit_optdetect.synthesis.layout import coupling
from qiskit_optdetect.synthesis.layout.coupling import Edges
from qiskit_optdetect.synthesis.readable.tidy import tidied
from qiskit_optdetect.synthesis.record import MeasurementCircuit
from qiskit_optdetect.synthesis.specification import Specification
from qiskit_optdetect.synthesis.variational import fitted
from qiskit_optdetect.synthesis.variational.ansatz import Ansatz

Method = Literal["auto", "analytic", "fitted", "dynamic"]
EXACT_METHODS = get_args(Method)
MAX_GATES = 50_000
MAX_FITTED_QUBITS = 6
MAX_FITTED_GATES = 500
_SCRAMBLES = 2
_FEW_GATES = 4  # An analytic circuit this short is worth fitting again, in plainer gates.
# On up to this many qubits, a fit is tried that may need fewer CX than the guessed circuit.
_SURE_OF_FEWER = 4
_MAX_FACTORED_ENTRIES = 2**20


class TooLargeError(InvalidInputError):
    """The exact circuit would be too large to build."""


class Effort(NamedTuple):
    """What the name of a method asks for."""

    #: Whether numerical fits are tried at all, and whether at any cost in time.
    searches: bool = True
    is_thorough: bool = False
    #: Whether measurements in the middle may replace all ancillas but one.
    is_dynamic: bool = False

    @property
    def for_parts(self) -> "Effort":
        """The effort for a small part of a circuit, which is static and gets no long search."""
        return Effort(searches=self.searches)


EFFORTS = {
    "auto": Effort(),
    "analytic": Effort(searches=False),
    "fitted": Effort(is_thorough=True),
    "dynamic": Effort(is_dynamic=True),
}


class Draft(NamedTuple):
    """A circuit before its check: what made it, and the outcome of each bit pattern."""

    method: str
    circuit: QuantumCircuit
    table: Array


@dataclass(frozen=True)
class _SynthesisTask:
    spec: Specification
    effort: Effort
    edges: Edges
    #: Whether more ancillas than the pieces need are allowed.
    may_widen: bool
    #: Whether a qubit may be read into a bit of another index.
    may_rewire: bool
    #: A search is only for circuits with fewer two-qubit gates. The result may have more.
    fewer_than: float = np.inf

    @property
    def needs_tree(self) -> bool:
        return self.effort.is_dynamic and self.spec.num_qubits > self.spec.num_system_qubits + 1

    def draft(self, method: str, gates: Gates, table: Array) -> Draft:
        return Draft(
            method, gates.measured(self.spec.num_system_qubits, self.spec.num_qubits), table
        )


def checked_options(method: object, budget: object, known: tuple[str, ...]) -> int | None:
    """Refuse an unknown method, and return the gate budget."""
    if isinstance(method, BackendV2):
        raise InvalidInputError("method is a backend. Pass that by name, as backend=...")
    if not isinstance(method, str) or method not in known:
        raise InvalidInputError(f"method is {method!r}. Use one of {', '.join(map(repr, known))}.")
    return None if budget is None else whole_number(budget, "max_two_qubit_gates", 0)


def require_size(dim: int, span: int, rows: int, may_factor: bool = False) -> None:
    """Refuse a circuit that would take too long to build, before anything is allocated.

    The POVM has that many `rows` in all, and the circuit must be right on a `span` within `dim`.
    """
    if may_factor and dim == span and dim * rows <= _MAX_FACTORED_ENTRIES:
        return  # It may yet turn out to be a product, and is quick to look at.
    require_gates(estimated_gates(dim, span, rows), f"{rows} rows on {span} of {dim} dimensions")


def require_gates(estimate: int, what: str) -> None:
    if estimate > MAX_GATES:
        raise TooLargeError(
            f"A circuit for {what} would need about "
            f"{estimate:,} two-qubit gates, and the limit is {MAX_GATES:,}. Use fewer qubits or "
            "outcomes; the probabilities need no circuit."
        )


def can_fit(spec: Specification) -> bool:
    """Whether numerical synthesis ends within a minute or so."""
    return spec.num_qubits <= MAX_FITTED_QUBITS and spec.parameter_bound() <= MAX_FITTED_GATES


def synthesize(
    spec: Specification,
    effort: Effort,
    edges: Edges,
    *,
    may_widen: bool = False,
    may_rewire: bool = False,
    fewer_than: float = np.inf,
) -> MeasurementCircuit:
    """The first draft in the table that meets `spec`, tidied. `_SynthesisTask` has the options."""
    task = _SynthesisTask(spec, effort, edges, may_widen, may_rewire, fewer_than)
    for applies, construction in _CONSTRUCTIONS:
        if applies(task):
            for draft in construction(task):
                record = _checked(draft, task)
                if record is not None:
                    return record
    raise no_match()


def may_be_within(spec: Specification, max_gates: int) -> bool:
    """Whether the exact circuit might have at most `max_gates` CX.

    It might if the POVM has few enough parameters, or if it is a product of smaller POVMs.
    """
    if spec.parameter_bound() <= 2 * max_gates:
        return True
    task = _SynthesisTask(spec, EFFORTS["auto"], coupling.all_edges(spec.num_qubits), True, False)
    drafts = chain(_product_basis(task) if _may_be_a_basis(task) else [], _factored(task))
    short = (draft for draft in drafts if two_qubit_gates(draft.circuit) <= max_gates)
    return any(_checked(draft, task) for draft in short)


def no_match() -> OptDetectError:
    """The error for when every draft has failed its check."""
    return OptDetectError(
        f"No circuit from this method matched the POVM within {tolerances.CIRCUIT:g}. "
        "Try another method."
    )


def _checked(draft: Draft, task: _SynthesisTask) -> MeasurementCircuit | None:
    """Simulate a draft. If it measures the POVM, tidy it and return its record; else None."""
    method, circuit, table = draft
    spec = task.spec
    rows, patterns = amplitudes(circuit, spec.inputs)
    error = deviation(Factors.from_rows(rows, table[patterns], len(spec.povm)), spec.povm)
    if error > tolerances.CIRCUIT:
        return None
    occurs = np.bincount(patterns, row_weights(rows), len(table)) > tolerances.SPECTRUM
    # A pattern that only noise produces is no evidence for any state.
    if spec.inconclusive is not None:
        table = np.where(occurs, table, spec.inconclusive)
    if spec.table is None and not task.needs_tree:
        error_of = partial(_error, spec)
        circuit, table = tidied(circuit, table, occurs, error_of, error, task.may_rewire)
    decoder = TableDecoder(table, len(spec.povm))
    return MeasurementCircuit(circuit, decoder, spec.num_system_qubits, method).signed()


def _error(spec: Specification, circuit: QuantumCircuit, table: Array) -> float:
    actual = simulation.measured(circuit, table, spec.inputs, len(spec.povm))
    return simulation.deviation(actual, spec.povm)


# The constructions. Each yields drafts from the cheapest on.


def _is_binary_on_one_qubit(task: _SynthesisTask) -> bool:
    spec = task.spec
    is_binary = spec.num_system_qubits == 1 and spec.num_qubits == len(spec.povm) == 2
    return is_binary and task.may_rewire and not task.effort.is_thorough


def _binary(task: _SynthesisTask) -> Iterator[Draft]:
    """Use an ancilla and one CX, so that the measured bit is the outcome's index."""
    yield task.draft("analytic", *binary_on_ancilla(task.spec))


def _tree(task: _SynthesisTask) -> Iterator[Draft]:
    circuit, table = dynamic.tree(task.spec, task.edges)
    yield Draft("dynamic", coupling.routed(circuit, task.edges), table)


def _may_be_a_basis(task: _SynthesisTask) -> bool:
    spec = task.spec
    has_no_ancilla = spec.num_qubits == spec.num_system_qubits
    return task.effort.searches and has_no_ancilla and spec.table is None


def _product_basis(task: _SynthesisTask) -> Iterator[Draft]:
    """Each qubit along its own axis; and then the same after a few CX, as for Bell states."""
    spec = task.spec
    yield task.draft("product", *product.product_guess(spec, ()))
    gates, table = product.product_guess(spec, task.edges)
    if gates.count:
        if spec.num_qubits <= _SURE_OF_FEWER:
            yield from _fits(task, fewer_than=gates.count)
        yield task.draft("product", gates, table)


def _factored(task: _SynthesisTask) -> Iterator[Draft]:
    """A circuit for each factor of a product POVM, side by side."""
    factors = product.factors(task.spec)
    if factors is None:
        return
    circuit, table = _side_by_side(task, factors)
    if task.may_widen:
        yield Draft("product", circuit, table)
    elif circuit.num_qubits == task.spec.num_qubits:
        with_swaps = coupling.routed(circuit, task.edges)
        if with_swaps is not circuit and task.effort.searches:
            yield from _fits(task, fewer_than=two_qubit_gates(with_swaps))
        yield Draft("product", with_swaps, table)


def _side_by_side(
    task: _SynthesisTask, factors: product.TwoFactors
) -> tuple[QuantumCircuit, Array]:
    parts = [
        synthesize(spec, task.effort.for_parts, coupling.all_edges(spec.num_qubits), may_widen=True)
        for spec in factors.specs
    ]
    system = task.spec.num_system_qubits
    width = sum(part.circuit.num_qubits for part in parts)
    circuit = empty_circuit(system, width, width)
    ancillas = iter(range(system, width))
    values = np.arange(2**width)
    outcomes = []
    for part, own_qubits in zip(parts, factors.qubits):
        qubits = [*own_qubits, *islice(ancillas, part.circuit.num_qubits - len(own_qubits))]
        circuit.compose(part.circuit, qubits, qubits, inplace=True)
        outcomes.append(part.rule.decode(values[:, None] >> np.array(qubits) & 1))
    return circuit, factors.outcomes[tuple(outcomes)]


def _generic(task: _SynthesisTask) -> Iterator[Draft]:
    """Fitted circuits that are shorter than the analytic one, and then the analytic one."""
    spec = task.spec
    _require_generic_size(task)
    draft = _analytic(task, None)
    if task.effort.searches:
        count = two_qubit_gates(draft.circuit)
        yield from _fits(task, fewer_than=count)
        if can_fit(spec) and count <= _FEW_GATES:
            for gates, table in fitted.plainer_fits(spec, task.edges, count, draft.table):
                yield task.draft("fitted", gates, table)
    yield draft


def _require_generic_size(task: _SynthesisTask) -> None:
    spec = task.spec
    if task.may_widen:  # Then `require_size` has let a possible product through.
        estimate = estimated_gates(2**spec.num_system_qubits, spec.povm.dim, len(spec.povm.rows))
        require_gates(estimate, "this POVM")
    if task.effort.is_thorough and not can_fit(spec):
        raise InvalidInputError(
            f"A fit of about {spec.parameter_bound():,} gates on {spec.num_qubits} qubits is "
            f"beyond the limit of {MAX_FITTED_GATES} gates and {MAX_FITTED_QUBITS} qubits. Use "
            "method='analytic'."
        )


def _analytic(task: _SynthesisTask, first_gates: Array | None) -> Draft:
    draft = task.draft("analytic", *analytic(task.spec, first_gates))
    return draft._replace(circuit=coupling.routed(draft.circuit, task.edges))


def _fallbacks(task: _SynthesisTask) -> Iterator[Draft]:
    """Further tries, for the case that rounding has made the analytic circuit fail its check.

    Random one-qubit gates in front remove whatever structure made its decompositions
    ill-conditioned.
    """
    rng = np.random.default_rng(0)
    for _ in range(_SCRAMBLES):
        yield _analytic(task, Ansatz.random(task.spec.num_system_qubits, (), rng).unitaries)
    yield from _fits(task, fewer_than=2 * task.spec.parameter_bound() + 10)


def _fits(task: _SynthesisTask, fewer_than: int) -> Iterator[Draft]:
    """Fitted circuits with fewer than that many gates.

    Before each comes any circuit of the same length that has real gates, or needs no table.
    """
    spec, edges = task.spec, task.edges
    if not can_fit(spec):
        return
    fewer_than = int(min(fewer_than, task.fewer_than))
    searches = [
        fitted.short_fits(spec, edges, fewer_than),
        fitted.full_fits(spec, edges, fewer_than, _full_tries(task)),
    ]
    for search in searches:
        for gates, table in search:
            for plainer in fitted.plainer_fits(spec, edges, gates.count, table):
                yield task.draft("fitted", *plainer)
            yield task.draft("fitted", gates, table)


def _full_tries(task: _SynthesisTask) -> int:
    """How many full fits to try: fewer, the slower each one is."""
    bound, width = task.spec.parameter_bound(), task.spec.num_qubits
    if task.effort.is_thorough or bound <= 16:
        return 60
    if bound <= 64:
        return 8
    if bound <= 128:  # One fit takes up to a second, and halves the analytic count.
        return 3
    # Swaps multiply the analytic count, so on a sparse coupling a slow fit still pays.
    return 3 if width <= 5 and task.edges != coupling.all_edges(width) else 0


def _is_static(task: _SynthesisTask) -> bool:
    return not task.needs_tree


_CONSTRUCTIONS: list[
    tuple[Callable[[_SynthesisTask], bool], Callable[[_SynthesisTask], Iterator[Draft]]]
] = [
    (_is_binary_on_one_qubit, _binary),
    (lambda task: task.needs_tree, _tree),
    (_may_be_a_basis, _product_basis),
    (_is_static, _factored),
    (_is_static, _generic),
    (_is_static, _fallbacks),
]
