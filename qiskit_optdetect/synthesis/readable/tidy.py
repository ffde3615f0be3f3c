"""Use the freedom that is left in a circuit to make it easy to read.

Three things can be changed without changing the measurement: which bit pattern stands for which
outcome, phases that no measurement sees, and in a short circuit any angle that turns out not to
matter.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.linalg import Array, bits_for
from qiskit_optdetect.core.simulation import final_measurements, steps

_MAX_TRIED_GATES = 24  # Up to this many gates, on so many qubits, each angle is tried at 0.
_MAX_TRIED_QUBITS = 8
_KEPT_ANGLES = ([0, 0, 0], [1, 0, 0], [1, 0, 1], [1, 1, 0])  # From the plainest on.
#: The places of the two phases.
PHI, LAMBDA = 1, 2
X_GATE = [np.pi, 0.0, np.pi]
_H_GATE = [np.pi / 2, 0.0, np.pi]


class _AngleGate(NamedTuple):
    qubits: list[int]
    #: Those of `u`; none for `cx`.
    angles: list[float]


class _Rewiring(NamedTuple):
    """How to make the register's value the outcome."""

    #: The new place of each bit that is kept.
    places: dict[int, int]
    #: A mask of the old bits that are inverted.
    flipped: int
    table: Array


def tidied(
    circuit: QuantumCircuit,
    table: Array,
    occurs: Array,
    error_of: Callable[[QuantumCircuit, Array], float],
    error_before: float,
    may_rewire: bool,
) -> tuple[QuantumCircuit, Array]:
    """A circuit and its table, with the same outcomes and plainer gates.

    `occurs` marks the patterns that occur without noise. No change may raise `error_of` much above
    `error_before`, which is its value for `circuit`.
    """
    gates, bit_of = _angle_gates(circuit)
    new_table = table
    rewiring = _register_as_outcome(table, np.flatnonzero(occurs), may_rewire)
    if rewiring is not None:
        places, flipped, new_table = rewiring
        for qubit, bit in bit_of.items():
            if bit in places and flipped >> bit & 1:
                _invert(gates, qubit)
        bit_of = {qubit: places[bit] for qubit, bit in bit_of.items() if bit in places}
    _drop_unseen_phases(gates, circuit.qregs[0].size, bit_of)

    if len(gates) <= _MAX_TRIED_GATES and circuit.num_qubits <= _MAX_TRIED_QUBITS:
        limit = min(2 * error_before + tolerances.FIT_POLISHED, tolerances.CIRCUIT)
        gates = _with_fewer_angles(
            gates, lambda proposed: error_of(_built(circuit, proposed, bit_of), new_table) <= limit
        )
    result = _built(circuit, gates, bit_of)
    if error_of(result, new_table) <= tolerances.CIRCUIT:
        return result, new_table
    return circuit, table


def with_inverted_bits(circuit: QuantumCircuit, mask: int) -> QuantumCircuit:
    """A circuit of `u` and `cx` that reads the opposite value into each bit of the `mask`."""
    gates, bit_of = _angle_gates(circuit)
    for qubit, bit in bit_of.items():
        if mask >> bit & 1:
            _invert(gates, qubit)
    _drop_unseen_phases(gates, circuit.qregs[0].size, bit_of)
    return _built(circuit, gates, bit_of)


def _angle_gates(circuit: QuantumCircuit) -> tuple[list[_AngleGate], dict[int, int]]:
    """The gates, and the bit that each qubit is finally read into."""
    sequence, bit_of = final_measurements(steps(circuit))
    gates = [
        _AngleGate(step.qubits, [*map(float, getattr(step.operation, "params", []))])
        for step in sequence
    ]
    return gates, bit_of


def tidied_preparation(circuit: QuantumCircuit) -> QuantumCircuit:
    """A circuit of `u` and `cx` that starts in 0, with plain angles and no idle phases."""
    result = QuantumCircuit(circuit.num_qubits)
    used: set[int] = set()
    for operation, qubits, _ in steps(circuit):
        if operation.name == "u":
            free = None if qubits[0] in used else LAMBDA
            angles = simplest(getattr(operation, "params", []), free)
            if any(angles):
                result.u(*angles, *qubits)
        else:
            result.append(operation, qubits)
        used.update(qubits)
    return result


def _built(like: QuantumCircuit, gates: list[_AngleGate], bit_of: dict[int, int]) -> QuantumCircuit:
    circuit = like.copy_empty_like()
    for qubits, angles in gates:
        if not angles:
            circuit.cx(*qubits)
            continue
        plain = simplest(angles)
        if any(plain):
            circuit.u(*plain, *qubits)
    order = sorted(bit_of, key=bit_of.__getitem__)
    circuit.measure(order, [bit_of[qubit] for qubit in order])
    return circuit


def _with_fewer_angles(
    gates: list[_AngleGate], is_right: Callable[[list[_AngleGate]], bool]
) -> list[_AngleGate]:
    """Set angles to 0, gate by gate, as long as the circuit stays right."""
    for place in range(len(gates)):
        if not gates[place].angles:
            continue
        masks = _KEPT_ANGLES[:1] if gates[place].angles == X_GATE else _KEPT_ANGLES
        for mask in masks:
            present = simplest(gates[place].angles)
            fewer = [angle * kept for angle, kept in zip(present, mask)]
            proposed = [*gates[:place], _AngleGate(gates[place].qubits, fewer), *gates[place + 1 :]]
            if fewer != present and is_right(proposed):
                gates = proposed
    return gates


def _register_as_outcome(table: Array, patterns: Array, may_rewire: bool) -> _Rewiring | None:
    """Reorder and invert the bits so that the register's value is the outcome; None if impossible.

    `patterns` are the values that occur without noise. Without `may_rewire`, bits may only be
    inverted.
    """
    size = bits_for(len(table))
    outcomes = table[patterns]
    values_of = [patterns >> bit & 1 for bit in range(size)]
    places: dict[int, int] = {}
    flipped = 0
    for place in range(int(outcomes.max()).bit_length()):
        if place >= size:
            return None
        wanted = outcomes >> place & 1
        sources = [place, *range(size)] if may_rewire else [place]
        matches = [b for b in sources if b not in places and not np.ptp(values_of[b] ^ wanted)]
        if matches:
            places[matches[0]] = place
            flipped |= int(values_of[matches[0]][0] ^ wanted[0]) << matches[0]
        elif wanted.any():
            return None
    # A further bit is still read if it is always 0, so that noise shows.
    for bit in range(size):
        if bit not in places and not values_of[bit].any():
            places[bit] = next(p for p in (bit, *range(size)) if p not in places.values())
    if not places:
        return None
    return _Rewiring(places, flipped, _rewired_table(table, patterns, places, flipped))


def _rewired_table(table: Array, patterns: Array, places: dict[int, int], flipped: int) -> Array:
    """The table for the register after a rewiring."""
    new_values = np.arange(len(table))
    old_values = np.full(len(table), flipped)
    for bit, place in places.items():
        old_values ^= (new_values >> place & 1) << bit
    # A bit that is no longer read counts as it was in a pattern that occurs.
    kept = sum(1 << bit for bit in places)
    unread = np.zeros(len(table), int)
    unread[patterns & kept] = patterns & ~kept
    rewired: Array = table[old_values | unread[old_values]]
    return rewired


def _invert(gates: list[_AngleGate], qubit: int) -> None:
    """Invert what is read from `qubit`, within its last gate if that is a `u`."""
    places = [place for place, gate in enumerate(gates) if qubit in gate.qubits]
    if places and gates[places[-1]].angles:
        theta, _, lam = gates[places[-1]].angles
        gates[places[-1]] = _AngleGate([qubit], [theta + np.pi, 0, lam])
    else:
        gates.append(_AngleGate([qubit], X_GATE))


def _drop_unseen_phases(gates: list[_AngleGate], num_system: int, bit_of: dict[int, int]) -> None:
    """A phase does nothing to a fresh ancilla, nor just before a measurement."""
    earlier: set[int] = set()
    for place, (qubits, angles) in enumerate(gates):
        if angles and qubits[0] >= num_system and qubits[0] not in earlier:
            gates[place] = _AngleGate(qubits, simplest([*angles[:2], 0], LAMBDA))
        earlier.update(qubits)
    later: set[int] = set()
    for place, (qubits, angles) in reversed(list(enumerate(gates))):
        if angles and qubits[0] not in later:
            is_read = qubits[0] in bit_of
            gates[place] = _AngleGate(qubits, simplest(angles, PHI) if is_read else [0.0] * 3)
        later.update(qubits)


def simplest(angles: Sequence[float], free: int | None = None) -> list[float]:
    """Rewrite a gate with the smallest phases. The one in the place `free` may be anything."""
    theta, phi, lam = angles
    # At θ = 0 or π, only the sum or the difference of the phases counts.
    if _wrapped(theta) == 0:
        return [0.0, 0.0, 0.0 if free else _wrapped(phi + lam)]
    if _wrapped(theta) == np.pi:
        return [np.pi, 0.0, np.pi if free else _wrapped(lam - phi)]
    options = [
        [_wrapped(theta), _wrapped(phi), _wrapped(lam)],
        [_wrapped(-theta), _wrapped(phi + np.pi), _wrapped(lam + np.pi)],
    ]
    if free:
        for option in options:
            option[free] = 0.0
    if free != LAMBDA and _H_GATE in options:  # Everybody knows the Hadamard gate.
        return list(_H_GATE)
    return min(
        options, key=lambda each: (round(abs(each[PHI]) + abs(each[LAMBDA]), 9), each[0] < 0)
    )


def _wrapped(angle: float) -> float:
    """The angle in (−π, π], and exactly a multiple of π/4 if it is one but for rounding."""
    eighths = round(4 * angle / np.pi)
    if abs(angle - eighths * np.pi / 4) <= tolerances.ANGLE:
        return (4 - (4 - eighths) % 8) * np.pi / 4
    return float(np.pi - (np.pi - angle) % (2 * np.pi))
