"""One use of a channel, as something that can go into a circuit."""

from typing import TypeAlias

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Instruction

from qiskit_optdetect.core.instructions import elementary, noise_instruction, unitary_gate
from qiskit_optdetect.core.linalg import Array, bits_for, completed, padded
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.inputs import circuits
from qiskit_optdetect.inputs.channels.kraus import as_circuit, read_channel
from qiskit_optdetect.inputs.checks.repairs import Repairs
from qiskit_optdetect.model.channel_set import ChannelSet

Box: TypeAlias = QuantumCircuit | Instruction
"""Its first qubits are the inputs and the outputs. Others start in 0, and are left unread."""

_MAX_DILATED_QUBITS = 6  # Of one use and its environment: about 2,000 CX.


def qubits_of(channels: ChannelSet) -> tuple[int, int]:
    """The qubits of one use's input and output. Refuses other dimensions."""
    inputs, outputs = channels.input_dim, channels.output_dim
    if not _are_qubits(inputs, outputs):
        raise InvalidInputError(
            f"The channels map dimension {inputs} to {outputs}, and a circuit needs qubits. "
            "Extend them to powers of two, or use probe and detector.povm."
        )
    return bits_for(inputs), bits_for(outputs)


def users_box(unknown: object) -> tuple[Box, int]:
    """What a user puts into the box, and its number of qubits.

    For a transpiled circuit, that number leaves out any qubits that were used only for routing.
    """
    if isinstance(unknown, QuantumCircuit) and unknown.layout is not None:
        return circuits.as_operation(unknown, "unknown")
    # The user's own gates stay as they are, for they may be opaque or have parameters.
    if isinstance(unknown, QuantumCircuit):
        return circuits.without_bits(unknown), unknown.num_qubits
    if isinstance(unknown, Instruction):
        return unknown, unknown.num_qubits
    repairs = Repairs()
    kraus = read_channel(unknown, "unknown", repairs).kraus
    repairs.report()
    _, outputs, inputs = kraus.shape
    if not _are_qubits(inputs, outputs):
        raise InvalidInputError(
            f"unknown maps dimension {inputs} to {outputs}, so it cannot go into a circuit. Pass a "
            "channel on qubits."
        )
    box = _of_kraus(kraus, "unknown", as_noise=True)
    return box, box.num_qubits


def as_gates(box: Box) -> QuantumCircuit:
    """A box in elementary gates, or as it is if it has opaque gates or free parameters."""
    circuit = as_circuit(box)
    assert circuit is not None
    try:
        return circuit if circuit.parameters else elementary(circuit)
    except InvalidInputError:
        return circuit


def implementations(channels: ChannelSet, *, as_noise: bool) -> list[QuantumCircuit]:
    """For each channel: the user's gates, a noise instruction if `as_noise`, or a dilation."""
    qubits_of(channels)
    return [
        _of_kraus(kraus, f"channels[{index}]", as_noise=as_noise) if own is None else own
        for index, (kraus, own) in enumerate(zip(channels.kraus, channels.circuits))
    ]


def _of_kraus(kraus: Array, name: str, *, as_noise: bool) -> QuantumCircuit:
    size = bits_for(max(kraus.shape[1:]))
    # Fewer outputs leave the further qubits in 0.
    kraus = padded(kraus.swapaxes(0, 1), 2**size).swapaxes(0, 1)
    if as_noise and len(kraus) > 1:
        # Fewer inputs find them in 0. To preserve the trace, any other value is taken as 0 too.
        to_zero = np.eye(2**size).reshape(-1, kraus.shape[2], 2**size)
        square = (kraus[:, None] @ to_zero).reshape(-1, 2**size, 2**size)
        return QuantumCircuit(size).compose(noise_instruction(square), range(size))
    width = size + bits_for(len(kraus))
    if len(kraus) > 1 and width > _MAX_DILATED_QUBITS:
        raise InvalidInputError(
            f"{name} is no gate, and a device would need {width} qubits to imitate it; the limit "
            f"is {_MAX_DILATED_QUBITS}. Verify on an AerSimulator, or pass your own implementation "
            "to to_circuit."
        )
    unitary = completed(padded(kraus.reshape(-1, kraus.shape[2]), 2**width), 2**width)
    return QuantumCircuit(width).compose(unitary_gate(unitary), range(width))


def _are_qubits(*dims: int) -> bool:
    return all(dim == 2 ** bits_for(dim) for dim in dims)
