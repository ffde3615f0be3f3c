"""The same circuit in the gates that a textbook would use."""

from dataclasses import replace

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Gate, library

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.synthesis.record import MeasurementCircuit

_STANDARD = library.get_standard_gate_name_mapping()
_NAMED = [_STANDARD[name] for name in ("h", "x", "z", "s", "sdg", "t", "tdg", "sx", "sxdg")]
_MATRICES = np.array([gate.to_matrix() for gate in _NAMED])


def with_named_gates(record: MeasurementCircuit) -> MeasurementCircuit:
    return replace(record, circuit=in_named_gates(record.circuit)).signed()


def in_named_gates(circuit: QuantumCircuit) -> QuantumCircuit:
    named = circuit.copy_empty_like()
    for item in circuit.data:
        if item.name == "u":
            for gate in _gates(*map(float, item.params)):
                named.append(gate, item.qubits)
        elif item.name == "if_else":
            blocks = [in_named_gates(block) for block in item.operation.blocks]
            named.append(item.replace(operation=item.operation.replace_blocks(blocks)))
        else:
            named.append(item)
    return named


def _gates(theta: float, phi: float, lam: float) -> list[Gate]:
    """u(θ, φ, λ) is Rz(λ), then Ry(θ), then Rz(φ)."""
    known = _known(library.UGate(theta, phi, lam))
    if known is not None:
        return [known]
    if abs(phi + lam) + abs(abs(lam) - np.pi / 2) <= tolerances.ANGLE:
        return [library.RXGate(theta * np.sign(lam))]
    if abs(theta) == np.pi / 2 and lam and lam % (np.pi / 2) == 0:  # Such as the Y basis.
        shift = np.pi if theta < 0 else 0
        return [*_phase(lam + np.pi + shift), library.HGate(), *_phase(phi + shift)]
    rotation = [library.RYGate(theta)] if theta else []
    return [*_phase(lam), *rotation, *_phase(phi)]


def _phase(angle: float) -> list[Gate]:
    if abs(np.sin(angle / 2)) <= tolerances.ANGLE:
        return []
    return [_known(library.RZGate(angle)) or library.RZGate(angle)]


def _known(gate: Gate) -> Gate | None:
    """The named gate that equals `gate` up to a phase, if there is one."""
    matrix = gate.to_matrix()
    overlaps = np.tensordot(_MATRICES.conj(), matrix) / 2
    best = int(np.abs(overlaps).argmax())
    same = np.abs(matrix - overlaps[best] * _MATRICES[best]).max() <= tolerances.ANGLE
    return _NAMED[best] if same else None
