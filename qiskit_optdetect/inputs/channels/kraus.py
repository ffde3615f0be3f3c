"""The one reader of channels: from whatever a user calls a gate or noise to Kraus operators."""

import math
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import AnnotatedOperation, Instruction
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import PTM, Choi, Kraus, Operator, Stinespring, SuperOp
from qiskit.quantum_info.operators.base_operator import BaseOperator
from qiskit.quantum_info.operators.channel.quantum_channel import QuantumChannel
from qiskit.quantum_info.states.quantum_state import QuantumState

from qiskit_optdetect.core import instructions, simulation, tolerances
from qiskit_optdetect.core.linalg import Array, dagger, eigh, is_isometry, qubits_for, thin_rows
from qiskit_optdetect.exceptions import InvalidInputError, warn
from qiskit_optdetect.inputs import circuits, notation
from qiskit_optdetect.inputs.channels.nearest_channel import choi_of, nearest_kraus
from qiskit_optdetect.inputs.checks import mistakes
from qiskit_optdetect.inputs.checks.matrices import (
    checked_spectrum,
    in_double_precision,
    pivoted_factor,
)
from qiskit_optdetect.inputs.checks.repairs import Repairs
from qiskit_optdetect.inputs.conversion import as_numbers, unwrapped
from qiskit_optdetect.model.measurement import Measurement
from qiskit_optdetect.model.spaces import Dims
from qiskit_optdetect.model.subsystems import shared_dims, stated_dims

#: The side of the largest gate or Choi matrix that can be told from another in seconds.
MAX_GATE_DIM = 2**10


class Channel(NamedTuple):
    """One channel, as it was given."""

    #: As operator by output by input.
    kraus: Array
    #: The subsystems, where the user's object says what they are.
    inputs: Dims | None = None
    outputs: Dims | None = None
    #: A bound on the diamond norm of what was left out as rounding.
    error: float = 0.0
    #: The user's own gates, if it was given so.
    circuit: QuantumCircuit | None = None
    #: Whether the Kraus operators are known to be linearly independent.
    is_independent: bool = False
    #: If it is a measurement: the name of each outcome, which its output shows.
    outcomes: tuple[str, ...] = ()
    #: How far `project` moved it, as a share of its Choi matrix's norm.
    moved: float = 0.0


def as_circuit(item: object) -> QuantumCircuit | None:
    """A circuit, or an instruction inside one. None for any other form of channel."""
    if isinstance(item, Instruction | AnnotatedOperation):
        circuit = QuantumCircuit(item.num_qubits, item.num_clbits)
        circuit.append(item, circuit.qubits, circuit.clbits)
        return circuit
    return item if isinstance(item, QuantumCircuit) else None


def channel_circuit(given: QuantumCircuit, name: str) -> tuple[QuantumCircuit, int]:
    """`circuits.as_operation` for a circuit that has to be a channel."""
    circuit, num_qubits = circuits.as_operation(given, name)
    if {"measure", "if_else"} & set(circuit.count_ops()):
        raise InvalidInputError(
            f"{name} has measurements or conditions. Remove them; for a measurement whose result "
            "is lost, pass its projectors as a Kraus list, and for one whose result is seen, "
            "POVM.from_circuit of it."
        )
    return circuit, num_qubits


def read_channel(
    item: object,
    name: str,
    repairs: Repairs,
    max_dim: int = MAX_GATE_DIM,
    project: bool | None = None,
) -> Channel:
    """A completely positive, trace-preserving channel with independent Kraus operators.

    Args:
        project: Take the nearest channel. None where the caller has no such option to offer.
    """
    reader = _ChannelReader(name, repairs, max_dim, project)
    try:
        channel = reader.read(item)
    except InvalidInputError:
        raise
    except (QiskitError, TypeError, ValueError) as error:
        cause = str(error).strip("'.")
        raise InvalidInputError(
            f"{name} is no channel: {cause}. Pass a gate, a circuit without "
            "measurements or opaque gates, a Qiskit channel, a QuantumError or a Kraus list."
        ) from error
    count, height, width = channel.kraus.shape
    if min(height, width) < 2:
        raise InvalidInputError(
            f"{name} maps dimension {width} to {height}. Pass matrices of at least 2 by 2."
        )
    if project and not is_isometry(channel.kraus.reshape(-1, width), tolerances.CHANNEL):
        channel = reader.nearest(choi_of(channel.kraus), width, channel.inputs, channel.outputs)
        count = len(channel.kraus)
    kraus = _trace_preserving(channel.kraus, name, repairs, reader.offer)
    if count > 1 and not channel.is_independent:
        independent = thin_rows(kraus.reshape(count, -1), tolerances.SPAN)
        if len(independent) < count:
            kraus = independent.reshape(-1, height, width)
    return channel._replace(kraus=kraus, is_independent=True)


def check_other_forms(items: list[object]) -> None:
    """Refuse or warn of bare matrices that could all be something other than unitaries.

    They could be Pauli transfer matrices or superoperators.
    """
    if not all(isinstance(item, list | tuple | np.ndarray) for item in items):
        return
    try:
        matrices = np.array(items, complex)
    except (TypeError, ValueError):
        return  # The reader names the item.
    forms = {
        "Pauli transfer matrices": ("PTM", _is_transfer_matrix),
        "superoperators": ("SuperOp", _is_superoperator),
    }
    possible = [form for form, (_, fits) in forms.items() if all(map(fits, matrices))]
    if not possible or (matrices == matrices[0]).all():
        return
    classes = " or ".join(forms[form][0] for form in possible)
    remedy = f"Wrap each in Qiskit's {classes} if so, and in Operator if they are unitaries."
    finding = f"channels are bare matrices that could all be {' or '.join(possible)}"
    if np.abs(dagger(matrices) @ matrices - np.eye(len(matrices[0]))).max() > tolerances.HERMITIAN:
        raise InvalidInputError(f"{finding}. {remedy}")
    warn(f"{finding}, but were read as unitaries. {remedy}")


def _is_transfer_matrix(matrix: Array) -> bool:
    if matrix.shape not in [(4**qubits,) * 2 for qubits in range(1, 6)] or matrix.imag.any():
        return False
    if not np.abs(matrix[0] - np.eye(1, len(matrix))).max() <= tolerances.REPAIRABLE:
        return False
    if not np.isfinite(matrix).all():
        return False
    lowest = np.linalg.eigvalsh(Choi(PTM(matrix)).data)[0]
    return bool(lowest >= -tolerances.REPAIRABLE * math.isqrt(len(matrix)))


def _is_superoperator(matrix: Array) -> bool:
    is_square = matrix.shape in [(dim**2,) * 2 for dim in range(2, math.isqrt(MAX_GATE_DIM) + 1)]
    if not is_square or not np.isfinite(matrix).all():
        return False
    dim = math.isqrt(len(matrix))
    if np.abs(np.eye(dim).ravel() @ matrix - np.eye(dim).ravel()).max() > tolerances.REPAIRABLE:
        return False
    return bool(SuperOp(matrix, dim, dim).is_cp(atol=tolerances.REPAIRABLE * dim))


def _check_factor_order(choi: Array, width: int, height: int, name: str) -> None:
    """Refuse or warn of a Choi matrix whose factors are in Cirq's order, with the output first."""
    traces = (
        choi.reshape((width, height) * 2).trace(axis1=1, axis2=3),
        choi.reshape((height, width) * 2).trace(axis1=0, axis2=2),
    )
    ours, other = (np.abs(traced - np.eye(width)).max() for traced in traces)
    if other > tolerances.ESTIMATE or ours <= mistakes.CLEARLY * max(other, tolerances.HERMITIAN):
        return
    finding = (
        f"{name} would be a channel if the two factors of its Choi matrix were in the other order, "
        "as Cirq has them. Qiskit puts the input first. If so, pass "
        f"Choi(J.reshape{(height, width) * 2}.transpose(1, 0, 3, 2).reshape(J.shape))."
    )
    if ours > tolerances.REPAIRABLE:
        raise InvalidInputError(finding)
    warn(finding)


def _trace_preserving(given: Array, name: str, repairs: Repairs, offer: str) -> Array:
    """The Kraus operators K (Σ K†K)^-½, if that is a small repair. A large one is refused.

    Args:
        given: The K, as operator by output by input.
        offer: A sentence for the refusal that offers `project=True`, if the caller has that option.
    """
    kraus = in_double_precision(given)
    count, _, width = kraus.shape
    stacked = kraus.reshape(-1, width)
    total = dagger(stacked) @ stacked
    if np.abs(total - np.eye(width)).max() <= tolerances.SPECTRUM:
        return kraus
    values, vectors = eigh(total)
    if count == 1:
        lacking = "unitary"
        remedy = (
            "Wrap a Choi matrix or a superoperator in Qiskit's Choi or SuperOp, and a Pauli "
            "transfer matrix in PTM."
        )
    else:
        lacking = "trace preserving"
        remedy = "Kraus operators need Σ K†K = 1, with each weight's square root in its operator."
    fault = (
        f"{name} is not {lacking}: Σ K†K has eigenvalues from {values[0]:.10g} to {values[-1]:.10g}"
    )
    if mistakes.is_one(width * values):
        remedy = f"If it is a Choi matrix of trace 1, multiply it by the input dimension, {width}."
    if count == 1 and _is_transfer_matrix(given[0]):
        fault += ", though it is valid as a Pauli transfer matrix, which belongs in PTM(...)"
    repairs.note(np.abs(values - 1).max(), given, fault, remedy + offer)
    return kraus @ (vectors * values**-0.5) @ dagger(vectors)


class _ChannelReader(NamedTuple):
    """Turns each form into Kraus operators, which may not yet preserve the trace."""

    name: str
    repairs: Repairs
    max_dim: int
    project: bool | None

    @property
    def offer(self) -> str:
        """The sentence that offers `project`, to end a remedy with."""
        if self.project is None:
            return ""
        return " If it is an estimate, as from tomography, project=True takes the nearest channel."

    def nearest(
        self, choi: Array, input_dim: int, inputs: Dims | None, outputs: Dims | None
    ) -> Channel:
        """The channel nearest to an estimate. One that is far from any channel is refused."""
        self._require_size(len(choi))
        kraus, moved = nearest_kraus(choi, input_dim)
        scale = choi.trace().real / input_dim
        if moved > tolerances.ESTIMATE or abs(scale - 1) >= tolerances.ESTIMATE:
            raise InvalidInputError(
                f"{self.name} is too far from any channel to be an estimate of one: its Choi "
                f"matrix has the trace {choi.trace().real:.3g} for {input_dim}, and would move by "
                f"{moved:.0%}. Check its scale, and wrap a bare Choi matrix or superoperator in "
                "Qiskit's Choi or SuperOp."
            )
        return Channel(kraus, inputs, outputs, is_independent=True, moved=moved)

    def read(self, item: object) -> Channel:
        measurement = getattr(item, "_measurement", None)
        if isinstance(measurement, Measurement):
            return self._of_measurement(measurement)
        if isinstance(item, QuantumState) or getattr(item, "isket", False):
            raise InvalidInputError(
                f"{self.name} is a state. Tell states apart with OptimalDiscrimination."
            )
        if getattr(item, "issuper", False):
            raise InvalidInputError(
                f"{self.name} is a QuTiP superoperator. Pass qutip.to_kraus of it."
            )
        circuit = as_circuit(item)
        if circuit is not None:
            return self._of_circuit(circuit)
        if isinstance(item, str):
            item = mistakes.GLOBAL_PHASE.sub("", item)
            named = None if mistakes.GATE_LABEL.fullmatch(item) else notation.gate(item)
            if named is not None:
                return self.read(named)
            self._require_size(2 ** len(item))
            return self._of_operator(Operator.from_label(item))
        if hasattr(item, "to_quantumchannel"):
            self._require_size(4 ** getattr(item, "num_qubits", 0))
            return self._of_operator(item.to_quantumchannel())
        if isinstance(item, BaseOperator):
            return self._of_operator(item)
        return self._of_matrices(item)

    def _of_measurement(self, measurement: Measurement) -> Channel:
        """A box that leaves only its outcome, as a basis state of whole qubits."""
        space = measurement.space
        space.require_amplitudes("put into a box")
        self._require_size(space.dim)
        pieces = measurement.on_whole_space("A channel")
        kraus = np.zeros(
            (len(pieces.rows), 2 ** qubits_for(len(pieces)), space.dim), pieces.rows.dtype
        )
        kraus[np.arange(len(kraus)), pieces.owners] = pieces.rows
        return Channel(kraus, stated_dims(space.dims), outcomes=measurement.labels)

    def _of_matrices(self, item: object) -> Channel:
        """Read a channel from one matrix, or from a list of Kraus operators."""
        is_list = isinstance(item, list | tuple)
        matrices = []
        dims = None
        for part in item if isinstance(item, list | tuple) else [item]:
            if isinstance(part, Instruction):
                part = Operator(part)
            matrix, subsystems = unwrapped(part, self.name)
            matrices.append(matrix)
            dims = shared_dims(dims, subsystems, self.name)
        kraus = as_numbers(matrices if is_list else matrices[0], self.name)
        if kraus.ndim not in (2, 3):
            raise InvalidInputError(
                f"{self.name} has shape {kraus.shape}. Pass a matrix, or a list of Kraus operators."
            )
        height, width = kraus.shape[-2:]
        self._require_size(max(height, width))
        if height != width:
            dims = None
        elif (
            kraus.ndim == 2
            and math.isqrt(width) ** 2 == width
            and not is_isometry(kraus, tolerances.REPAIRABLE)
        ):
            _check_factor_order(kraus, math.isqrt(width), math.isqrt(width), self.name)
        return Channel(kraus.reshape(-1, height, width), dims, dims)

    def _of_operator(self, item: BaseOperator) -> Channel:
        width, height = math.prod(item.input_dims()), math.prod(item.output_dims())
        self._require_size(max(width, height))
        inputs, outputs = stated_dims(item.input_dims()), stated_dims(item.output_dims())
        if not isinstance(item, QuantumChannel):
            return Channel(as_numbers(Operator(item).data, self.name)[None], inputs, outputs)
        if isinstance(item, Kraus | Stinespring):
            operators = Kraus(item).data
            if isinstance(operators, list):  # Otherwise it is a pair of different lists.
                return Channel(as_numbers(operators, self.name), inputs, outputs)
        # Kraus(channel) would drop weak noise.
        self._require_size(width * height)
        choi = as_numbers(Choi(item).data, self.name)
        if isinstance(item, Choi):
            _check_factor_order(choi, width, height, self.name)
        if self.project and not Choi(item).is_cptp(tolerances.ROUNDING, 0):
            return self.nearest(choi, width, inputs, outputs)
        rows, error = self._choi_factor(choi, width)
        kraus = rows.reshape(-1, width, height).swapaxes(1, 2)
        return Channel(kraus, inputs, outputs, error, is_independent=True)

    def _choi_factor(self, choi: Array, input_dim: int) -> tuple[Array, float]:
        """Independent rows F with `choi` = Fᵀ F̄, and the trace norm of what they leave out."""
        exact = pivoted_factor(in_double_precision(choi))
        if exact is not None:
            return exact
        values, vectors = checked_spectrum(choi, f"The Choi matrix of {self.name}", self.repairs)
        if values[0] < 0:
            self.repairs.note(
                -values[values < 0].sum() / input_dim,
                choi,
                f"{self.name} is not completely positive: its Choi matrix has the eigenvalue "
                f"{values[0]:.2g}",
                f"Check the matrix's convention.{self.offer}",
            )
        keep = values > tolerances.SPECTRUM
        rows = (vectors[:, keep] * np.sqrt(values[keep])).T
        return rows, float(values[~keep].clip(0).sum())

    def _of_circuit(self, given: QuantumCircuit) -> Channel:
        circuit, num_qubits = channel_circuit(given, self.name)
        dim = 2**num_qubits
        # The qubits that routing borrowed start in 0, and are traced out.
        borrowed_dim = 2 ** (circuit.num_qubits - num_qubits)
        if not instructions.has_only_gates(circuit):
            self._require_size((dim * borrowed_dim) ** 2)
            whole = SuperOp(circuit).data.reshape((borrowed_dim, dim) * 4)[:, :, :, :, 0, :, 0]
            reduced = np.einsum("sasbcd->abcd", whole).reshape(dim**2, -1)
            return self._of_operator(SuperOp(reduced))

        self._require_size(dim * borrowed_dim)
        isometry = np.exp(1j * float(circuit.global_phase)) * np.eye(dim * borrowed_dim, dim)
        for operation, qubits, _ in simulation.steps(circuit):
            isometry = simulation.evolved(operation, qubits, isometry)
        gates = None
        if borrowed_dim == 1 and not circuit.clbits:
            gates = QuantumCircuit(num_qubits).compose(circuit)
        return Channel(isometry.reshape(borrowed_dim, dim, dim), circuit=gates)

    def _require_size(self, side: int) -> None:
        if side > self.max_dim:
            qubits = self.max_dim.bit_length() - 1
            raise InvalidInputError(
                f"{self.name} is too large: gates are limited to {qubits} qubits, and other "
                f"channels that are no Kraus list to {qubits // 2}. Use fewer."
            )
