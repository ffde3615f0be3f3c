"""Numerical synthesis: fit the one-qubit gates between as few CZs as will do.

The circuit's rows U·inputs have to equal the POVM's, up to a unitary among the rows of each
outcome. That unitary is solved for at each step, and the rest is a least-squares problem. See
"Circuits" in docs/explanation/mathematics.md.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import scipy

from qiskit_optdetect.core import progress, tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.linalg import Array, bits_for, dagger, polar, row_weights
from qiskit_optdetect.synthesis.gates import Gates
from qiskit_optdetect.synthesis.layout.coupling import Edges
from qiskit_optdetect.synthesis.specification import Specification
from qiskit_optdetect.synthesis.variational.ansatz import Ansatz, in_turn
from qiskit_optdetect.synthesis.variational.descent import Derivatives, descend

_MAX_STEPS = 300
# Above this many gates a fit is slow, so the search starts a little above the bound, where it
# seldom fails.
_LARGE = 64
_MAX_BATCHED_QUBITS = 3
_MAX_REFITTED = 16
_PLAIN_TRIES = 12
_SHORT_TRIES = {1: 4, 2: 8, 3: 12, 4: 24, 5: 12, 6: 2}  # By the number of qubits.


def short_fits(spec: Specification, edges: Edges, fewer_than: int) -> Iterator[tuple[Gates, Array]]:
    """Circuits with very few gates. Only a POVM with some structure has one.

    The search is brief, because most POVMs have none. It ends below `fewer_than` gates.
    """
    width = spec.num_qubits
    rng = np.random.default_rng(0)
    mismatch = _Mismatch(spec)
    for count in range(min(width + 2, spec.parameter_bound(), fewer_than)):
        tries = _SHORT_TRIES[width if count else 1]
        if count == width - 1:  # Just enough to connect the qubits, as most named POVMs have.
            tries *= 4
        starts = []
        for attempt in range(tries):
            chosen = in_turn(edges, count, rng)
            if attempt % 2 and count >= width:
                chosen = tuple(edges[i] for i in rng.integers(len(edges), size=count))
            starts.append(Ansatz.random(width, chosen, rng))
        yield from mismatch.fits(starts, None, patience=2, stall=0.95)


def full_fits(
    spec: Specification, edges: Edges, fewer_than: int, max_tries: int
) -> Iterator[tuple[Gates, Array]]:
    """Circuits from the parameter bound upwards, with a few random starts at each count."""
    rng = np.random.default_rng(1)
    mismatch = _Mismatch(spec)
    table = spec.roomy_table()
    has_repeats = len(set(table)) < len(table)
    count = spec.parameter_bound()
    if count > _LARGE:
        count = math.ceil(1.02 * count)
    while count < fewer_than and max_tries > 0:
        progress.say(f"fitting {count} gates, with {max_tries} tries left")
        starts, tables = [], []
        for _ in range(_starts_for(count)):
            starts.append(Ansatz.random(spec.num_qubits, in_turn(edges, count, rng), rng))
            # A shuffled table reads every qubit, so that no gate is wasted on an ignored one.
            tables.append(rng.permutation(table) if has_repeats else table)
        max_tries -= len(starts)
        # On many qubits a batch costs as much as its parts, and the first start often succeeds.
        size = len(starts) if spec.num_qubits <= _MAX_BATCHED_QUBITS else 1
        for first in range(0, len(starts), size):
            which = slice(first, first + size)
            yield from mismatch.fits(starts[which], np.array(tables[which]), patience=12)
        count += 1 + count // 40


def _starts_for(count: int) -> int:
    if count > _LARGE:
        return 1
    return 2 if count > _LARGE / 4 else 6


def plainer_fits(
    spec: Specification, edges: Edges, count: int, table: Array
) -> Iterator[tuple[Gates, Array]]:
    """Circuits that are easier to read than a known one, and no longer.

    Their gates are real if the POVM is, or their register's value is the outcome.
    """
    if spec.table is not None or count > _LARGE:
        return
    povm = spec.povm
    # The top bits hold the outcome. Values beyond the last go to a further one that never occurs.
    block = len(table) >> bits_for(len(povm))
    counting = np.minimum(np.arange(len(table)) // max(block, 1), len(povm))
    with_further_outcome = replace(spec, povm=Factors(povm.rows, np.append(povm.ranks, 0)))
    can_count = povm.ranks.max() <= block and count <= _MAX_REFITTED
    is_real = not (povm.rows.imag.any() or spec.inputs.imag.any())

    # From the plainest on: the POVM, its table if that is fixed, and whether the gates are real.
    goals: list[tuple[Specification, Array | None, bool]] = []
    if is_real and can_count:
        goals.append((with_further_outcome, counting, True))
    if is_real:
        goals.append((spec, None if count <= spec.num_qubits + 1 else table, True))
    if can_count and (table != counting).any():
        goals.append((with_further_outcome, counting, False))

    rng = np.random.default_rng(2)
    for goal, wanted_table, real in goals:
        mismatch = _Mismatch(goal)
        starts = [
            Ansatz.random(spec.num_qubits, in_turn(edges, count, rng), rng, real=real)
            for _ in range(_PLAIN_TRIES if count <= _MAX_REFITTED else 2)
        ]
        for gates, found in mismatch.fits(starts, wanted_table, patience=8):
            yield gates, np.minimum(found, len(povm) - 1)


class _Mismatch:
    """The distance from a circuit's rows to the POVM's, after the best unitary in each outcome.

    Let W hold the POVM's rows, and let a circuit give the rows R. The nearest rows that measure the
    same POVM are Q W, for an isometry Q that joins each outcome's patterns to its own rows of W.
    """

    def __init__(self, spec: Specification) -> None:
        self._povm, self._table = spec.povm.orthogonalised(), spec.table
        self._inputs = spec.embedded_inputs()
        self._weights = row_weights(self._povm.rows) + tolerances.NEVER
        ranks = self._povm.ranks
        #: As outcomes by the largest rank: whether the outcome has that row, and its place in W.
        self._is_row = np.arange(ranks.max()) < ranks[:, None]
        self._places = (self._is_row.cumsum().reshape(self._is_row.shape) - 1) * self._is_row

    def fits(
        self, starts: list[Ansatz], table: Array | None, patience: int, stall: float = 0.9
    ) -> Iterator[tuple[Gates, Array]]:
        """The exact circuits that the `starts` lead to, with their tables.

        `table` may have a row for each start. If it is None, the best is chosen at each step. A
        start is given up if `patience` steps leave more than the share `stall` of its cost.
        """
        tables = table if self._table is None else self._table
        if tables is not None:
            tables = np.broadcast_to(tables, (len(starts), len(self._inputs)))

        def finished(costs: list[float]) -> bool:
            stalled = len(costs) > patience and costs[-1] > stall * costs[-1 - patience]
            return stalled or len(costs) > _MAX_STEPS or costs[-1] <= tolerances.FIT_POLISHED**2

        exact = tolerances.FIT**2
        ends = descend(starts, partial(self._assess, tables), finished, exact)
        for index, (ansatz, cost) in enumerate(ends):
            if cost <= exact:
                overlaps = ansatz.unitary @ self._inputs @ dagger(self._povm.rows)
                found = self._best_tables(overlaps[None])[0] if tables is None else tables[index]
                yield ansatz.gates(), found

    def _best_tables(self, overlaps: Array) -> Array:
        """For each circuit's R W†, give each pattern the outcome that its row is most like."""
        owners = self._povm.owners
        members = np.eye(len(self._povm))[owners]
        sizes = np.sqrt(self._weights**2 @ members) + tolerances.NEVER
        affinities = np.abs(overlaps) ** 2 @ members / sizes
        tables: Array = affinities.argmax(axis=2)
        # Each outcome needs as many patterns as it has rows; the other patterns are free.
        losses = affinities.max(axis=2, keepdims=True) - affinities[..., owners]
        for table, loss in zip(tables, losses):
            table[scipy.optimize.linear_sum_assignment(loss.T)[1]] = owners
        return tables

    def _assess(
        self, fixed_tables: Array | None, batch: Ansatz, starts: Array
    ) -> tuple[Array, Derivatives]:
        """The squared distance of each circuit, and its derivatives after Gauss and Newton."""
        rows = batch.unitary @ self._inputs
        overlaps = rows @ dagger(self._povm.rows)
        tables = self._best_tables(overlaps) if fixed_tables is None else fixed_tables[starts]
        belongs = tables[..., None] == self._povm.owners
        overlaps *= belongs
        if self._povm.ranks.max() == 1:
            joins = overlaps / (np.linalg.norm(overlaps, axis=1, keepdims=True) + tolerances.NEVER)
        else:
            joins = polar(overlaps) * belongs
        residuals = rows - joins @ self._povm.rows

        def derivatives(which: Array) -> tuple[Array, Array]:
            part = batch[which]
            count, size, span = len(part.edges), *self._inputs.shape
            generated = part.generated(self._inputs.T).reshape(count, -1, size).swapaxes(1, 2)
            slopes = ((1j * part.unitary) @ generated).reshape(count, size, -1, span)
            slopes -= self._undone(slopes, tables[which], joins[which])
            jacobians = slopes.swapaxes(1, 2).copy().reshape(count, -1, size * span).view(float)
            gradients = jacobians @ residuals[which].reshape(count, -1).view(float)[..., None]
            return gradients[..., 0], jacobians @ jacobians.swapaxes(1, 2)

        return row_weights(residuals).sum(axis=1), derivatives

    def _undone(self, slopes: Array, tables: Array, joins: Array) -> Array:
        """The part of each slope of R that a change of Q makes up for.

        Args:
            slopes: As circuits by patterns by parameters by inputs.
            joins: Q, for each circuit.
        """
        count, size, num_parameters, _ = slopes.shape
        # Each pattern meets only the rows of its own outcome, padded with zeros to one number.
        places, is_row = self._places[tables], self._is_row[tables]
        wanted = self._povm.rows[places] * is_row[..., None]
        joins = (joins[:, :, self._places] * self._is_row).reshape(count, size, -1)
        along = slopes @ dagger(wanted)
        # Q† times the slopes, as circuits by outcomes by rows by parameters by rows.
        inner = dagger(joins) @ along.reshape(count, size, -1)
        inner = inner.reshape(count, *self._places.shape, num_parameters, -1)
        # Within the range of Q only a rotation is free. Outside it, everything is.
        weights = self._weights[self._places][:, None, None, :]
        rotation = (inner - inner.swapaxes(2, 4).conj()) / (weights + weights.swapaxes(1, 3))
        back = joins @ (rotation - inner / weights).reshape(count, joins.shape[2], -1)
        free = along / self._weights[places][:, :, None] + back.reshape(along.shape)
        undone: Array = free @ wanted
        return undone
