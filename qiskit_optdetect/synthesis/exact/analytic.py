"""Synthesis without search: shrink the span onto few qubits, then spread it over the outcomes.

Cosine-sine decompositions empty the system qubits that the span does not need, one by one, and
fill ancillas in the same way. Between the two stands one Shannon decomposition. Each part is made
only up to a diagonal Δ, which the next part absorbs. See "Circuits" in
docs/explanation/mathematics.md.
"""

import numpy as np
from qiskit.circuit.library import RYGate

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.linalg import Array, bits_for, completed, dagger
from qiskit_optdetect.synthesis.exact.multiplexers import cosine_sine, multiplexed, y_rotations
from qiskit_optdetect.synthesis.exact.shannon import shannon
from qiskit_optdetect.synthesis.gates import Gates
from qiskit_optdetect.synthesis.specification import Specification


def estimated_gates(dim: int, span: int, rows: int) -> int:
    """About how many CX `analytic` uses for a POVM with `rows` rows on a span within `dim`."""
    dim, span, rows = (1 << bits_for(size) for size in (dim, span, rows))
    core = min(2 * span, max(dim, rows))
    emptying = span * max(dim - core, 0)
    filling = span * max(rows - core, 0)
    return emptying + filling + 11 * core * (core + span) // 48


def analytic(spec: Specification, first_gates: Array | None = None) -> tuple[Gates, Array]:
    """The gates and the table. `first_gates` may hold a first gate for each system qubit."""
    table = spec.packed_table()
    rows = spec.rows_for(table)
    span_qubits = bits_for(spec.povm.dim)
    last_pattern = int(np.flatnonzero(rows.any(axis=1))[-1])
    used_qubits = max(span_qubits, bits_for(last_pattern + 1))
    # The lowest qubits need not be read if the table does not depend on them.
    ignored = 0
    while ignored < used_qubits and not np.ptp(table.reshape(-1, 2 << ignored), axis=1).any():
        ignored += 1

    # It is cheaper to stop emptying qubits one before the span requires, unless many more are
    # filled afterwards. In that case both are tried.
    stops = {min(span_qubits + 1, spec.num_system_qubits)}
    if used_qubits > span_qubits + 1:
        stops.add(span_qubits)
    options = []
    for kept in sorted(stops):
        gates = Gates(None if first_gates is None else dict(enumerate(first_gates)))
        if np.ptp(table):  # A single possible outcome needs no gates.
            inputs = completed(gates.applied(spec.inputs.astype(complex)), 2**span_qubits)
            inputs = _compress(gates, inputs, kept)[:, : spec.povm.dim]
            _spread(gates, inputs, rows, used_qubits, ignored)
        options.append(gates)
    return min(options, key=lambda gates: gates.count), table


def _spread(gates: Gates, inputs: Array, rows: Array, used_qubits: int, ignored: int) -> None:
    """Add gates that take the columns `inputs`, on the lowest qubits, to those of `rows`."""
    kept = bits_for(len(inputs))
    width = max(kept, used_qubits)
    isometry = completed(rows[: 2**width], 2**kept) @ dagger(completed(inputs, 2**kept))
    if width == kept:
        shannon(gates, isometry, list(range(kept)), emptied=used_qubits < kept, ignored=ignored)
    else:
        expand(gates, isometry, list(range(kept)), list(range(kept, width)), ignored)


def binary_on_ancilla(spec: Specification) -> tuple[Gates, Array]:
    """Measure two outcomes on one qubit, with one ancilla and one CX.

    In the POVM's eigenbasis, the qubit controls a rotation of the ancilla, and the ancilla's value
    is the outcome.
    """
    probabilities, vectors = np.linalg.eigh(spec.povm.dense()[0])
    amplitudes = [np.linalg.norm(block @ vectors, axis=0) for block in spec.povm.blocks()]
    first, second = 2 * np.arctan2(amplitudes[1], amplitudes[0])
    gates = Gates()
    if np.ptp(probabilities) <= tolerances.ANGLE:
        gates.unitary(1, RYGate(first).to_matrix())
    else:
        gates.unitary(0, dagger(spec.inputs @ vectors))
        gates.unitary(1, RYGate((first - second + np.pi) / 2).to_matrix())
        gates.cx(0, 1)
        gates.unitary(1, RYGate((first + second - np.pi) / 2).to_matrix())
    return gates, np.array([0, 0, 1, 1])


def expand(
    gates: Gates, isometry: Array, data: list[int], fresh: list[int], ignored: int = 0
) -> Array:
    """Apply an isometry up to a diagonal Δ, and return Δ with the axes fresh and data.

    The `fresh` qubits start in 0, and the lowest `ignored` qubits will not be read.
    """
    size = isometry.shape[1]
    if len(fresh) == 1:
        unitary = completed(isometry, 2 * size)
        return shannon(gates, unitary, data + fresh, fresh=True, ignored=ignored).reshape(2, size)
    left, angles, reduced = split(isometry.reshape(-1, 2 * size, size))
    earlier = expand(gates, reduced.reshape(-1, size), data, fresh[1:])
    diagonal = branch(gates, angles, fresh[0], data + fresh[1:]) * earlier[:, None, :]
    if ignored >= len(data) > 0:
        return diagonal.reshape(-1, size)
    unitaries = left * diagonal.conj()[:, :, None, :]
    return multiplexed(gates, unitaries.reshape(-1, size, size), data, fresh)


def split(blocks: Array) -> tuple[Array, Array, Array]:
    """Write each 2k by k block as (L_0 ⊕ L_1) [cos θ; sin θ] R, with L unitary and R square.

    Returns:
        L as block by half by k by k, θ as block by k, and R as block by k by k.
    """
    size = blocks.shape[2]
    bases, triangles = np.linalg.qr(blocks, mode="complete")
    left, angles, right = map(np.array, zip(*map(cosine_sine, bases)))
    return left, angles, right[:, 0] @ triangles[:, :size]


def branch(gates: Gates, angles: Array, target: int, controls: list[int]) -> Array:
    """Rotate a fresh qubit about Y, by an angle that depends on other qubits, up to a diagonal Δ.

    The result is Δ, with the axes block, target and data.

    Args:
        angles: The angle for each block and each basis state of the data qubits.
        controls: The data qubits, and then those that number the blocks.
    """
    diagonal = multiplexed(gates, y_rotations(angles), [target], controls)
    return diagonal.reshape(*angles.shape, 2).swapaxes(1, 2)


def _compress(gates: Gates, columns: Array, kept: int) -> Array:
    """Empty the qubits from the top down to `kept`, and return what the columns become."""
    size = columns.shape[1]
    data = list(range(bits_for(size)))
    for top in reversed(range(kept, bits_for(len(columns)))):
        between = list(range(len(data), top))
        blocks = columns.reshape(2, -1, size, size).swapaxes(0, 1).reshape(-1, 2 * size, size)
        left, angles, reduced = split(blocks)
        # Undo L, and then turn the top qubit back to 0.
        diagonal = multiplexed(gates, dagger(left).reshape(-1, size, size), data, [top, *between])
        undo = diagonal.reshape(-1, 2, size).swapaxes(1, 2).reshape(-1, 1, 2).conj()
        diagonal = multiplexed(gates, y_rotations(-angles) * undo, [top], data + between)
        columns = diagonal[:, :1] * reduced.reshape(-1, size)
    return columns
