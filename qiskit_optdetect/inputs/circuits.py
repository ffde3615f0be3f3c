"""Find which qubits a user's circuit acts on. A transpiled circuit stands for its original."""

from collections.abc import Sequence

from qiskit import QuantumCircuit

from qiskit_optdetect.core import instructions
from qiskit_optdetect.exceptions import InvalidInputError


def original_qubits(circuit: QuantumCircuit) -> tuple[list[int], list[int]]:
    """Where each qubit of the circuit as it was written starts, and where it ends."""
    layout = circuit.layout
    everywhere = list(range(circuit.num_qubits))
    if layout is None:
        return everywhere, everywhere
    # OpenQASM's physical qubits come with a layout that has no routing and no registers.
    if layout.final_layout is None and not layout.initial_layout.get_registers():
        return everywhere, everywhere
    ends = layout.final_index_layout()
    # Qiskit 2.1's own filter_ancillas fails on a layout that came through QPY.
    return layout.initial_index_layout()[: len(ends)], ends


def narrowed(
    circuit: QuantumCircuit, first: Sequence[int], name: str
) -> tuple[QuantumCircuit, dict[int, int]]:
    """An elementary copy on the qubits `first` and then the others that it uses.

    Barriers and delays stay, on the qubits that stay.

    Returns:
        The copy, and the new index of each old one.
    """
    require_bound(circuit, name)
    circuit = instructions.elementary(circuit, name)
    index = {qubit: place for place, qubit in enumerate(circuit.qubits)}
    used = {index[qubit] for item in instructions.active(circuit) for qubit in item.qubits}
    kept = [*first, *sorted(used.difference(first))]

    narrow = _with_stretches(QuantumCircuit(len(kept)), circuit)
    narrow.add_bits(circuit.clbits)
    narrow.add_register(*circuit.cregs)
    new_qubit = {circuit.qubits[old]: new for old, new in zip(kept, narrow.qubits)}
    for item in circuit.data:
        qubits = [new_qubit[qubit] for qubit in item.qubits if qubit in new_qubit]
        if qubits and item.name == "barrier":
            narrow.barrier(qubits, label=item.label)
        elif qubits:
            narrow.append(item.replace(qubits=qubits), copy=False)
    return narrow, {old: new for new, old in enumerate(kept)}


def as_operation(circuit: QuantumCircuit, name: str) -> tuple[QuantumCircuit, int]:
    """An elementary circuit that acts on its first qubits, and their number.

    Any further qubits were borrowed by routing, and start in 0.
    """
    starts, ends = original_qubits(circuit)
    narrow, new_index = narrowed(circuit, list(dict.fromkeys([*starts, *ends])), name)
    # Swap each qubit back to where it started.
    places = [new_index[end] for end in ends]
    for home, place in enumerate(places):
        if place != home:
            narrow.swap(home, place)
            if home in places:
                places[places.index(home)] = place
            places[home] = home
    return without_bits(narrow), len(starts)


def without_bits(circuit: QuantumCircuit) -> QuantumCircuit:
    """A circuit that uses none of its classical bits, without them. Any other stays as it is."""
    if not circuit.num_clbits or any(item.clbits for item in circuit.data):
        return circuit
    bare = _with_stretches(QuantumCircuit(circuit.qubits), circuit)
    for item in circuit.data:
        bare.append(item, copy=False)
    return bare


def _with_stretches(empty: QuantumCircuit, original: QuantumCircuit) -> QuantumCircuit:
    """An empty circuit, once it has the stretches and the phase of the `original`."""
    empty.global_phase = original.global_phase
    for stretch in original.iter_stretches():
        empty.add_stretch(stretch)
    return empty


def require_bound(circuit: QuantumCircuit, name: str) -> None:
    if circuit.parameters:
        unbound = ", ".join(parameter.name for parameter in circuit.parameters)
        raise InvalidInputError(
            f"{name} has unbound parameters ({unbound}). Bind them with assign_parameters."
        )
