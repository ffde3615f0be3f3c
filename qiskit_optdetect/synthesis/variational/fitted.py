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

from qiskit_optdetect.core import progress, tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.linalg import Array, bits_for, dagger, polar, row_weights
from qiskit_optdetect.synthesis.coupling import Edges
from qiskit_optdetect.synthesis.gates import Gates
from qiskit_optdetect.synthesis.specification import Specification
from qiskit_optdetect.synthesis.variational.ansatz import Ansatz, Derivatives, descend, in_turn

_MAX_STEPS = 300
_LARGE = 64  # Above this many gates a fit is slow, so the search leaves some slack at once.
_MAX_REFITTED = 16
_PLAIN_TRIES = 12
_SHORT_TRIES = {1: 4, 2: 8, 3: 12, 4: 24, 5: 12, 6: 2}  # By the number of qubits.


def short_fits(spec: Specification, edges: Edges, fewer_than: int) -> Iterator[tuple[Gates, Array]]:
    """Circuits far below the parameter bound, which only a POVM with structure has."""
    width = spec.num_qubits
    rng = np.random.default_rng(0)
    mismatch = _Mismatch(spec)
    for count in range(min(width + 2, spec.parameter_bound(), fewer_than)):
        tries = _SHORT_TRIES[width if count else 1]
        if count == width - 1:  # Just enough to connect the qubits, as most named POVMs have.
            tries *= 4
        for attempt in range(tries):
            chosen = in_turn(edges, count, rng)
            if attempt % 2 and count >= width:
                chosen = tuple(edges[i] for i in rng.integers(len(edges), size=count))
            yield from mismatch.fit(Ansatz.random(width, chosen, rng), None, patience=3)


def full_fits(
    spec: Specification, edges: Edges, fewer_than: int, max_tries: int
) -> Iterator[tuple[Gates, Array]]:
    """Circuits from the parameter bound upwards, with a few random starts at each count.

    Args:
        spec: The POVM to match.
        edges: The pairs of qubits that may share a gate.
        fewer_than: The two-qubit gates of the best circuit so far.
        max_tries: The most starts, over all counts.
    """
    rng = np.random.default_rng(1)
    mismatch = _Mismatch(spec)
    table = spec.roomy_table()
    has_repeats = len(set(table)) < len(table)
    count = spec.parameter_bound()
    if count > _LARGE:
        count = math.ceil(1.02 * count)
    while count < fewer_than and max_tries > 0:
        for _ in range(_starts_for(count)):
            max_tries -= 1
            progress.say(f"fitting {count} gates, with {max_tries} tries left")
            start = Ansatz.random(spec.num_qubits, in_turn(edges, count, rng), rng)
            # A shuffled table reads every qubit, so that no gate is wasted on an ignored one.
            shuffled = rng.permutation(table) if has_repeats else table
            yield from mismatch.fit(start, shuffled, patience=12)
        count += 1 + count // 40


def _starts_for(count: int) -> int:
    if count > _LARGE:
        return 1
    return 2 if count > _LARGE / 4 else 6


def plainer_fits(
    spec: Specification, edges: Edges, count: int, table: Array
) -> Iterator[tuple[Gates, Array]]:
    """Circuits of `count` gates that are real if the POVM is, or whose register is the outcome.

    `table` is that of a circuit which is known to work.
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
        for _ in range(_PLAIN_TRIES if count <= _MAX_REFITTED else 2):
            start = Ansatz.random(spec.num_qubits, in_turn(edges, count, rng), rng, real=real)
            for gates, found in mismatch.fit(start, wanted_table, patience=8):
                yield gates, np.minimum(found, len(povm) - 1)


class _Mismatch:
    """The distance from a circuit's rows to the POVM's, after the best unitary in each outcome."""

    def __init__(self, spec: Specification) -> None:
        self.spec = replace(spec, povm=spec.povm.orthogonalised())
        self.inputs = spec.embedded_inputs()

    def fit(
        self, start: Ansatz, table: Array | None, patience: int
    ) -> Iterator[tuple[Gates, Array]]:
        """The fitted circuit, if it is exact. Without a table, the best is chosen at each step."""
        if self.spec.table is not None:
            table = self.spec.table

        def finished(costs: list[float]) -> bool:
            stalled = len(costs) > patience and costs[-1] > 0.9 * costs[-1 - patience]
            return stalled or len(costs) > _MAX_STEPS or costs[-1] <= tolerances.FIT_POLISHED**2

        ansatz, cost = descend(start, partial(self.assess, table), finished)
        if cost <= tolerances.FIT**2:
            yield ansatz.gates(), self.best_table(ansatz) if table is None else table

    def best_table(self, ansatz: Ansatz) -> Array:
        """Give each pattern the outcome that its row is most like."""
        from scipy.optimize import linear_sum_assignment

        povm, rows = self.spec.povm, ansatz.unitary @ self.inputs
        affinity = povm.totals(np.abs(povm.rows @ dagger(rows)) ** 2)
        affinity /= np.sqrt(povm.totals(row_weights(povm.rows) ** 2))[:, None] + tolerances.NEVER
        table: Array = affinity.argmax(axis=0)
        # Each outcome needs as many patterns as it has rows; the other patterns are free.
        losses = affinity.max(axis=0) - affinity[povm.owners]
        table[linear_sum_assignment(losses)[1]] = povm.owners
        return table

    def assess(self, table: Array | None, ansatz: Ansatz) -> tuple[float, Derivatives]:
        """The squared distance, and its derivatives."""
        table = self.best_table(ansatz) if table is None else table
        order = np.argsort(table, kind="stable")
        wanted = self.spec.rows_for(table)[order]
        unitary = ansatz.unitary[order]
        # Turn the rows of each outcome as near to the wanted ones as a unitary can.
        overlaps = unitary @ self.inputs @ dagger(wanted)
        for group in Factors(wanted, np.bincount(table)).groups:
            blocks = overlaps[group[:, :, None], group[:, None, :]]
            aligned = np.exp(1j * np.angle(blocks)) if group.shape[1] == 1 else polar(blocks)
            unitary[group] = dagger(aligned) @ unitary[group]
        residual = unitary @ self.inputs - wanted

        def derivatives() -> tuple[Array, Array]:
            slopes = (1j * unitary) @ (ansatz.generators() @ self.inputs)
            # Take out the part of each slope that a unitary within an outcome would undo.
            weights = row_weights(wanted)
            sums = weights[:, None] + weights + tolerances.NEVER
            turning = slopes @ dagger(wanted)
            same_outcome = np.equal.outer(table[order], table[order])
            slopes -= (turning - dagger(turning)) * (same_outcome / sums) @ wanted
            jacobian = slopes.reshape(len(slopes), -1).view(float)
            return jacobian @ residual.ravel().view(float), jacobian @ jacobian.T

        return float(np.vdot(residual, residual).real), derivatives
