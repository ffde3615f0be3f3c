"""Undo an MPS qubit by qubit, until all information about the state is in a few qubits.

Those few qubits are the *memory*, and they hold the bond of the MPS. In each step the next qubit
joins the memory, and a unitary turns the oldest qubit to 0, which releases it (Blume-Kohout, Croke
and Zwolak, arXiv:1201.6625).

That unitary may do anything to the other qubits of the memory, because the next step takes them as
they are. Throughout, `columns` are the basis states of the bond, as vectors on the memory. See
"Circuits" in docs/explanation/mathematics.md.
"""

from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.linalg import Array, bits_for, completed, dagger, polar
from qiskit_optdetect.mps.states import MPS, absorbed
from qiskit_optdetect.synthesis.exact.shannon import shannon
from qiskit_optdetect.synthesis.gates import Gates
from qiskit_optdetect.synthesis.layout.coupling import all_edges, line_edges
from qiskit_optdetect.synthesis.variational.ansatz import Ansatz, in_turn
from qiskit_optdetect.synthesis.variational.descent import Derivatives, descend

_MAX_STEPS = 100
_TRIES = 3
_RETRY_EVERY = 8  # Steps after which one gate fewer is tried again.


class Compressed(NamedTuple):
    """Gates after which all qubits but the `memory` are in 0."""

    gates: Gates
    #: What the last bond has become.
    columns: Array
    #: The qubits of the memory, from the least significant one on.
    memory: list[int]


def estimated_gates(mps: MPS) -> int:
    """About how many CX `compress` uses without a search."""
    return sum(4 ** bits_for(tensor.shape[2]) * 3 // 4 for tensor in mps[1:])


def compress(mps: MPS, max_fitted_qubits: int, *, on_line: bool) -> Compressed:
    """Undo a left-canonical `mps`. Steps on up to `max_fitted_qubits` are fitted numerically."""
    *_, whole = _qubit_by_qubit(mps, max_fitted_qubits, on_line)
    return whole


def is_within(mps: MPS, max_gates: int) -> bool:
    """Whether `compress` needs at most that many CX without a search. It stops once it has more."""
    if estimated_gates(mps) <= max_gates:
        return True
    return all(part.gates.count <= max_gates for part in _qubit_by_qubit(mps, 0, False))


def _qubit_by_qubit(mps: MPS, max_fitted_qubits: int, on_line: bool) -> Iterator[Compressed]:
    gates = Gates()
    memory: list[int] = []
    columns = np.ones((1, 1), complex)
    fitter = _StepFitter(on_line, tolerances.CIRCUIT / (10 * len(mps)))
    for qubit, tensor in enumerate(mps):
        # The newest qubit is the lowest bit, so that the oldest is the top one.
        columns = absorbed(columns, tensor)
        memory.insert(0, qubit)
        while len(columns) >= 2 * columns.shape[1]:
            place, step = _idle_qubit(columns, oldest_only=on_line)
            if step is None:
                step = _analytic_step(columns)
                if len(memory) <= max_fitted_qubits:
                    step = fitter.shorter(columns, step) or step
            gates.extend(step, memory, on_line=on_line)
            halves = step.applied(columns).reshape(-1, 2, 2**place, columns.shape[1])
            columns = polar(halves[:, 0].reshape(-1, columns.shape[1]))
            del memory[place]
        yield Compressed(gates, columns, memory)


def _idle_qubit(columns: Array, *, oldest_only: bool) -> tuple[int, Gates | None]:
    """Look for a qubit of the memory that is in the same pure state whatever was sent.

    The result is its place, and the gate that turns it to 0. If there is no such qubit, the result
    is the place of the oldest qubit, and None.
    """
    top = bits_for(len(columns)) - 1
    places = [top] if oldest_only else range(top, -1, -1)
    for place in places:
        halves = columns.reshape(-1, 2, 2**place * columns.shape[1]).swapaxes(0, 1).reshape(2, -1)
        turn, values, _ = np.linalg.svd(halves, full_matrices=halves.shape[1] < 2)
        if values[1:].sum() <= tolerances.ANGLE:
            return place, Gates({place: dagger(turn)})
    return top, None


def _analytic_step(columns: Array) -> Gates:
    gates = Gates()
    width = bits_for(len(columns))
    unitary = dagger(completed(columns, len(columns)))
    shannon(gates, unitary, list(range(width)), emptied=True, ignored=width - 1)
    return gates


class _StepFitter:
    """Finds short circuits for the steps of a compression.

    Neighbouring steps need about equally many gates, so each search starts from the count that the
    last one needed.
    """

    def __init__(self, on_line: bool, allowed_leak: float) -> None:
        self._on_line = on_line
        self._allowed_cost = max(allowed_leak, tolerances.FIT_POLISHED) ** 2
        self._rng = np.random.default_rng(0)
        #: For each shape of step: the gates that the last one took, and the steps until a retry.
        self._counts: dict[tuple[int, ...], int] = {}
        self._waits: dict[tuple[int, ...], int] = defaultdict(int)

    def shorter(self, columns: Array, analytic: Gates) -> Gates | None:
        """A step with fewer gates than the `analytic` one has after routing, if one is found."""
        width, shape = bits_for(len(columns)), columns.shape
        # Releasing a qubit exactly takes this many real equations, and each gate brings 4 unknowns.
        generic = -(-(columns.size - 2 * width) // 4)
        earlier = self._counts.get(shape, max(1, generic if width > 3 else generic // 2))
        self._waits[shape] -= 1
        is_retry = self._waits[shape] <= 0
        first = max(1, earlier - 1 if is_retry else earlier)
        limit = analytic.count * (width - 1) if self._on_line else analytic.count

        for count in range(first, min(limit, 2 * generic + 1)):
            gates = self._fit(columns, count, _TRIES if count >= min(earlier, generic) else 1)
            if gates is None:
                continue
            if is_retry and count >= earlier:
                self._waits[shape] = _RETRY_EVERY
            self._counts[shape] = min(count, earlier + 1) if shape in self._counts else count
            return gates
        self._counts[shape] = limit
        if is_retry:
            self._waits[shape] = _RETRY_EVERY
        return None

    def _fit(self, columns: Array, count: int, tries: int) -> Gates | None:
        width = bits_for(len(columns))
        edges = line_edges(width) if self._on_line else all_edges(width)
        for _ in range(tries):
            # The last gate has to touch the qubit that is released.
            cycle = in_turn(edges, count + len(edges), self._rng)
            end = max(index for index, edge in enumerate(cycle) if width - 1 in edge) + 1
            start = Ansatz.random(width, cycle[end - count : end], self._rng)
            ((ansatz, cost),) = descend([start], partial(_leak, columns), _is_finished)
            if cost <= self._allowed_cost:
                return ansatz.gates()
        return None


def _is_finished(costs: list[float]) -> bool:
    has_stalled = len(costs) > 6 and costs[-1] > 0.8 * costs[-7]
    return has_stalled or len(costs) > _MAX_STEPS or costs[-1] <= tolerances.SPECTRUM**2


def _leak(columns: Array, batch: Ansatz, starts: Array) -> tuple[Array, Derivatives]:
    """The weight that each circuit leaves on the top qubit's 1, and its derivatives."""
    upper = batch.unitary[:, len(columns) // 2 :]
    residuals = (upper @ columns).reshape(len(upper), -1).view(float)

    def derivatives(which: Array) -> tuple[Array, Array]:
        slopes = 1j * upper[which, None] @ batch[which].generated(columns.T).swapaxes(2, 3)
        jacobians = slopes.reshape(*slopes.shape[:2], -1).view(float)
        gradients = jacobians @ residuals[which, :, None]
        return gradients[..., 0], jacobians @ jacobians.swapaxes(1, 2)

    return (residuals**2).sum(axis=1), derivatives
