"""Known noise on the way from the sender to the measurement."""

import math
from collections.abc import Sequence

from qiskit import QuantumCircuit
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import DensityMatrix, Operator, Statevector, partial_trace

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.limits import COMPLEX_BYTES, require_memory
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.inputs.channels import kraus
from qiskit_optdetect.inputs.checks.repairs import Repairs
from qiskit_optdetect.model.subsystems import default_dims

_MAX_DIM = 2**14  # Of a gate or a Choi matrix: 4 GiB.


def evolved(
    states: Sequence[Statevector | DensityMatrix], channel: object, qargs: list[int] | None
) -> tuple[list[DensityMatrix], float]:
    """Each state after `channel`, and a bound on the trace norm of what rounding left out."""
    matrices = [DensityMatrix(state) for state in states]
    circuit = kraus.as_circuit(channel)
    try:
        if circuit is not None:  # Gate by gate, for it may be too wide for Kraus operators.
            circuit, num_qubits = kraus.channel_circuit(circuit, "channel")
            return [_through_circuit(each, circuit, num_qubits, qargs) for each in matrices], 0.0
        repairs = Repairs()
        checked = kraus.read_channel(channel, "channel", repairs, _MAX_DIM)
        repairs.report()
        return [_through_kraus(each, checked, qargs) for each in matrices], checked.error
    except InvalidInputError:
        raise
    except (QiskitError, TypeError, ValueError, IndexError) as error:
        raise InvalidInputError(
            f"channel cannot act on states with subsystems {states[0].dims()}: {error}. "
            "Pass a channel of that size, or name its subsystems with qargs."
        ) from error


def _through_kraus(
    state: DensityMatrix, channel: kraus.Channel, qargs: list[int] | None
) -> DensityMatrix:
    _, height, width = channel.kraus.shape
    subsystems = state.dims(qargs)
    if math.prod(subsystems) != width:
        raise ValueError(f"it acts on dimension {width}")
    inputs = channel.inputs or subsystems
    outputs = channel.outputs or (inputs if height == width else default_dims(height))
    first, *others = (Operator(operator, inputs, outputs) for operator in channel.kraus)
    arrived = state.evolve(first, qargs)
    for operator in others:
        arrived += state.evolve(operator, qargs)
    return arrived


def _through_circuit(
    state: DensityMatrix, circuit: QuantumCircuit, num_qubits: int, qargs: list[int] | None
) -> DensityMatrix:
    """The state after a circuit, which may hold noise.

    Args:
        num_qubits: How many of its qubits act on the state. Any others were used for routing, and
            start in 0.
        qargs: The subsystems that it acts on; None for all.
    """
    dims = state.dims()
    if qargs is None and dims == (2**num_qubits,) and num_qubits > 1:
        as_qubits = _through_circuit(DensityMatrix(state.data), circuit, num_qubits, None)
        return DensityMatrix(as_qubits.data, dims)
    qargs = list(range(len(dims))) if qargs is None else list(qargs)
    if [dims[index] for index in qargs] != [2] * num_qubits:
        raise ValueError(f"it is a circuit on {num_qubits} qubits")

    borrowed = list(range(len(dims), len(dims) + circuit.num_qubits - num_qubits))
    if borrowed:
        require_memory(
            3 * COMPLEX_BYTES * (state.dim << len(borrowed)) ** 2,
            f"channel, with the {len(borrowed)} qubits that its routing borrowed,",
            "Pass the circuit as it was before transpiling.",
        )
        state = state.expand(DensityMatrix.from_label("0" * len(borrowed)))
    arrived = state.evolve(circuit, qargs + borrowed)
    if abs(arrived.trace() - 1) > tolerances.CHANNEL:
        raise InvalidInputError(
            "channel is not trace preserving. Check that the Kraus operators of its noise "
            "satisfy Σ K†K = 1."
        )
    return partial_trace(arrived, borrowed) if borrowed else arrived
