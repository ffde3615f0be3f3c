"""Measurements as values, and their Naimark dilations."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Instruction
from qiskit.providers import BackendV2
from qiskit.quantum_info import Kraus, Operator

from qiskit_optdetect.core import progress
from qiskit_optdetect.core.limits import COMPLEX_BYTES, require_memory
from qiskit_optdetect.core.linalg import (
    Array,
    completed,
    dagger,
    padded,
    polar,
    qubits_for,
    read_only,
)
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.inputs import measurements
from qiskit_optdetect.inputs.conversion import StateLike, position
from qiskit_optdetect.inputs.states.sources import content_of, read_ensemble, read_state
from qiskit_optdetect.model.copies import in_batches
from qiskit_optdetect.model.measurement import Measurement
from qiskit_optdetect.reporting import console, elements, summaries
from qiskit_optdetect.synthesis import metadata, methods, user_circuits
from qiskit_optdetect.synthesis.box import Box
from qiskit_optdetect.synthesis.dense.family import for_every_state
from qiskit_optdetect.synthesis.dense.instrument import instrument
from qiskit_optdetect.synthesis.family import CircuitRequest
from qiskit_optdetect.synthesis.layout.coupling import Coupling
from qiskit_optdetect.synthesis.layout.placement import Layout, Site
from qiskit_optdetect.synthesis.plugin import as_instruction
from qiskit_optdetect.synthesis.readable.named_gates import with_named_gates

_LEAST_SPLIT_DIM = 256  # Below this, one SVD is quicker than one for each block.


@dataclass(frozen=True, eq=False)
class NaimarkDilation:
    """An isometry V with Π_i = Σ v†v over the rows v that belong to outcome i.

    Attributes:
        isometry: V, with Σ rank Π_i rows and d columns.
        outcomes: The outcome of each row.
        num_ancillas: The qubits that the rows need beyond those of the system.

    Example:
        >>> dilation = POVM([[[0.8, 0], [0, 0.3]], [[0.2, 0], [0, 0.7]]]).dilate()
        >>> dilation.isometry.shape, dilation.unitary.shape
        ((4, 2), (4, 4))
    """

    isometry: Array
    outcomes: Array
    num_ancillas: int

    @cached_property
    def unitary(self) -> Array:
        """A square matrix on the system and then the ancillas, whose first columns are V.

        With the ancillas in 0, reading all qubits after it gives the number of a row of V.

        Raises:
            InvalidInputError: It does not fit in memory.
        """
        size = 2 ** (qubits_for(self.isometry.shape[1]) + self.num_ancillas)
        require_memory(
            4 * COMPLEX_BYTES * size**2, f"A unitary of dimension {size}", "Use the isometry."
        )
        return read_only(completed(padded(self.isometry, size), size))


class POVM:
    """Positive operators Π_i that sum to the identity. Immutable.

    ``povm[i]`` is the element of that index or label, as a Qiskit `Operator`.

    Args:
        operators: One square matrix for each outcome: arrays, Qiskit operators or QuTiP
            objects. Values up to 2.5% off are repaired with a warning. In a dict, the keys are
            their labels.
        labels: A name for each outcome.

    Raises:
        InvalidInputError: An operator is not positive, or the sum is not the identity.

    Example:
        >>> unsharp = POVM([[[0.8, 0], [0, 0.3]], [[0.2, 0], [0, 0.7]]])
        >>> unsharp.probabilities("+")
        array([0.55, 0.45])
    """

    def __init__(
        self,
        operators: Iterable[StateLike] | Mapping[str, StateLike],
        *,
        labels: Iterable[object] | None = None,
    ) -> None:
        self._measurement = measurements.of_elements(operators, labels)

    @classmethod
    def _around(cls, measurement: Measurement) -> POVM:
        povm = cls.__new__(cls)
        povm._measurement = measurement
        return povm

    @classmethod
    def from_kraus(
        cls, operators: Iterable[StateLike] | Kraus, *, labels: Iterable[object] | None = None
    ) -> POVM:
        """The POVM of some Kraus operators M_i, with the elements Π_i = M_i† M_i.

        A POVM holds only the probabilities. So M_i and U M_i give the same element for any unitary
        U.

        Args:
            operators: One matrix M_i for each outcome. The keys of a dict become the labels.
            labels: A name for each outcome.

        Raises:
            InvalidInputError: Σ M†M is not the identity.

        Example:
            >>> POVM.from_kraus([[[0.8, 0], [0, 0.6]], [[0.6, 0], [0, 0.8]]]).probabilities("0")
            array([0.64, 0.36])
        """
        return cls._around(measurements.of_kraus(operators, labels))

    @classmethod
    def from_vectors(
        cls, vectors: Iterable[StateLike], *, labels: Iterable[object] | None = None
    ) -> POVM:
        """The POVM with the elements Π_i = |v_i⟩⟨v_i|.

        The squared length of a ket is its weight. If you give m kets of length 1 in a dimension d
        below m, each gets the weight d/m.

        Args:
            vectors: One ket for each outcome, as amplitudes, a `Statevector` or a label such as
                ``"+"``. The keys of a dict become the labels.
            labels: A name for each outcome.

        Raises:
            InvalidInputError: The elements do not sum to the identity.

        Example:
            >>> POVM.from_vectors(["0", "1", "+", "-"]).probabilities("0").round(6)
            array([0.5 , 0.  , 0.25, 0.25])
        """
        return cls._around(measurements.of_vectors(vectors, labels))

    @classmethod
    def from_circuit(
        cls,
        circuit: QuantumCircuit,
        table: Sequence[int] | Mapping[str, int] | None = None,
        *,
        num_system_qubits: int | None = None,
        labels: Iterable[object] | None = None,
    ) -> POVM:
        """What a circuit measures, computed from its gates.

        Args:
            circuit: A circuit of gates, measurements, resets and conditions on a bit or a register.
            table: The outcome for each value of the circuit's bits. By default the table in its
                metadata is used. If it has none, the value of the bits is the outcome.
            num_system_qubits: How many of the first qubits hold the state. The others are ancillas
                that start in 0. By default, the last qubits count as ancillas if they are
                `AncillaQubit`s or belong to a register named "ancilla".
            labels: A name for each outcome.

        Raises:
            InvalidInputError: The circuit measures nothing, or cannot be followed exactly.

        Example:
            >>> from qiskit import QuantumCircuit
            >>> circuit = QuantumCircuit(1)
            >>> _ = circuit.h(0), circuit.measure_all()
            >>> POVM.from_circuit(circuit).probabilities("+").round(6)
            array([1., 0.])
        """
        return cls._around(user_circuits.as_measurement(circuit, table, num_system_qubits, labels))

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, key: int | str) -> Operator:
        index = position(key, self.labels)
        dims = self._measurement.space.dims
        block = self._measurement.on_whole_space("A dense operator").blocks()[index]
        return Operator(dagger(block) @ block, dims, dims)

    def __iter__(self) -> Iterator[Operator]:
        dims = self._measurement.space.dims
        return (Operator(matrix.copy(), dims, dims) for matrix in self.operators)

    def __repr__(self) -> str:
        return elements.text(self._measurement)

    def _repr_latex_(self) -> str:
        return elements.latex(self._measurement)

    def draw(self, output: Literal["text", "latex", "latex_source"] = "text") -> str:
        """The elements with their labels, each as weight and ket if its rank is one.

        Args:
            output: "text" is what `print` shows, "latex" is typeset in a notebook, and
                "latex_source" is its source.

        Example:
            >>> POVM.from_vectors({"plus": "+", "minus": "-"}).draw()
            POVM with 2 outcomes in dimension 2
              plus   1.0000 |v><v|  v = 0.7071|0> + 0.7071|1>
              minus  1.0000 |v><v|  v = 0.7071|0> - 0.7071|1>
        """
        if output not in ("text", "latex", "latex_source"):
            raise InvalidInputError(f"output is {output!r}. Use 'text', 'latex' or 'latex_source'.")
        if output == "text":
            return elements.Text(repr(self))
        source = self._repr_latex_()
        return elements.Typeset(source) if output == "latex" else source

    @property
    def labels(self) -> tuple[str, ...]:
        """The name of each outcome."""
        return self._measurement.labels

    @property
    def dim(self) -> int:
        """The dimension that the operators act on."""
        return self._measurement.space.dim

    @property
    def ranks(self) -> tuple[int, ...]:
        """The rank of each operator on the whole space: 0 for an outcome that never occurs."""
        return self._measurement.ranks

    @property
    def operators(self) -> Array:
        """The dense operators, outcome by d by d.

        Raises:
            InvalidInputError: They do not fit in memory.
        """
        # The dense operators are this many times larger than their factors.
        copies = -(-len(self) * self.dim // (2 * sum(self.ranks)))
        return read_only(
            self._measurement.on_whole_space("Dense operators", copies).dense().astype(complex)
        )

    def probabilities(
        self, state: StateLike | Iterable[StateLike], *, within_span: bool = False
    ) -> Array:
        """The probability Tr(ρ Π_i) of each outcome, for any state of the system.

        A POVM that was solved for copies takes other copies, and one for coherent states takes
        other coherent states.

        Args:
            state: A state in any form that `Ensemble` takes. For a whole `Ensemble`, the result
                has a row for each of its states.
            within_span: Count only the part of the state that lies in the span of the states
                that this POVM was solved for. A row may then sum to less than 1. By default the
                rest goes to one outcome, which would bias a classifier.

        Raises:
            InvalidInputError: `state` is no state, or belongs to another system.

        Example:
            >>> POVM.from_vectors(["0", "1"]).probabilities([0.6, 0.8j]).round(6)
            array([0.36, 0.64])
        """
        if not isinstance(within_span, bool | np.bool_):
            raise InvalidInputError(f"within_span is {within_span!r}. Pass True or False.")
        measurement, content = self._measurement, getattr(state, "__dict__", {})
        if "_copied" in content and "_source" not in content:
            single, count = content["_copied"]
            batches = in_batches(single.states, single.space, count)
            return measurement.probabilities_in_batches(batches, len(single), within_span)
        source = content_of(state)
        if source is not None:
            return measurement.probabilities(source.states, source.space, within_span)
        states, space = read_state(state, measurement.space)
        return measurement.probabilities(states, space, within_span).ravel()

    def describe(self, circuit: QuantumCircuit) -> str:
        """A drawing of a circuit for this POVM, and the answer for each value of its register.

        Args:
            circuit: From `to_circuit`, of this POVM or of the result that it belongs to.

        Raises:
            InvalidInputError: `circuit` has no table, or one for another number of outcomes.

        Example:
            >>> povm = POVM.from_vectors({"plus": "+", "minus": "-"})
            >>> povm.describe(povm.to_circuit(named_gates=True)).splitlines()[-1].split()
            ['1', '1', 'minus']
        """
        decoder = metadata.imported(circuit).decoder
        if decoder.num_outcomes != len(self):
            raise InvalidInputError(
                f"circuit has {decoder.num_outcomes} outcomes, but this POVM has {len(self)}. Pass "
                "one that was made for it."
            )
        table = summaries.of_decoder(decoder, self.labels).text()
        return elements.Text(f"{console.drawn(circuit, fold=90)}\n{table}")

    def tensor(self, other: POVM) -> POVM:
        """The product measurement, with the elements Π_i ⊗ Π'_j.

        The pair (i, j) is the outcome i·len(other) + j. If a POVM was solved for copies, the
        product acts on all of their qubits, so it has to fit in memory as matrices.

        Args:
            other: The POVM with the elements Π'_j. As in Qiskit, it acts on the first qubits, from
                qubit 0 on.

        Raises:
            InvalidInputError: `other` is no POVM, or the product does not fit in memory.

        Example:
            >>> z, x = POVM.from_vectors(["0", "1"]), POVM.from_vectors(["+", "-"])
            >>> z.tensor(x).probabilities("1+").round(6)
            array([0., 0., 1., 0.])
        """
        if not isinstance(other, POVM):
            raise InvalidInputError(f"other is a {type(other).__name__}. Pass a POVM.")
        return self._around(self._measurement.tensor(other._measurement))

    def dilate(self) -> NaimarkDilation:
        """The smallest Naimark dilation, with one row for each rank-one piece.

        Raises:
            InvalidInputError: It does not fit in memory.

        Example:
            >>> POVM([[[0.8, 0], [0, 0.3]], [[0.2, 0], [0, 0.7]]]).dilate().outcomes.tolist()
            [0, 0, 1, 1]
        """
        factors = self._measurement.on_whole_space("An isometry")
        return NaimarkDilation(
            read_only(factors.rows.astype(complex)),
            read_only(factors.owners),
            qubits_for(len(factors.rows)) - qubits_for(self.dim),
        )

    @progress.shown("building the circuit")
    def to_circuit(
        self,
        method: methods.Method = "auto",
        *,
        backend: BackendV2 | None = None,
        max_two_qubit_gates: int | None = None,
        coupling_map: Coupling = None,
        layout: Layout = None,
        named_gates: bool = False,
    ) -> QuantumCircuit:
        """A circuit that equals this POVM on every state, within 1e-8.

        Args:
            method: How the measurement becomes gates. "auto" takes the shortest circuit that a
                brief search finds. "analytic" does not search, and "fitted" searches for longer.
                "dynamic" measures in mid-circuit, and needs one ancilla at most.
            backend: A device to fit the circuit to. The chosen qubits are listed in
                ``metadata["layout"]``.
            max_two_qubit_gates: Refuse the circuit if it has more two-qubit gates than this. To
                trade success for gates, use `DiscriminationResult.to_circuit`, which knows the
                states.
            coupling_map: The pairs among the circuit's qubits that may share a gate.
            layout: The device's qubit for each qubit of the circuit. Any that it does not need stay
                unused. By default the best qubits are chosen.
            named_gates: Spell the circuit with `h`, `x`, `s`, `ry` and so on, instead of `u`.

        Raises:
            InvalidInputError: An argument is invalid, or the circuit would be too large.

        Example:
            >>> POVM([[[1, 0], [0, 0]], [[0, 0], [0, 1]]]).to_circuit().num_qubits
            1
        """
        budget = methods.checked_options(method, max_two_qubit_gates, methods.EXACT_METHODS)
        request = CircuitRequest(
            Site.of(backend, coupling_map, layout), methods.EFFORTS[method], budget
        )
        record = for_every_state(self._measurement, request)
        self._box.given_decoders.add(record.decoder)
        return metadata.exported(with_named_gates(record) if named_gates else record, self.labels)

    @progress.shown("building the circuit")
    def to_instruction(self, keep_state: bool = False) -> Instruction:
        """This measurement as one instruction named "povm", for `QuantumCircuit.append`.

        It takes the system qubits, then its ancillas, which it resets first, and one classical
        bit for each qubit. It leaves each qubit in the basis state that its bit shows.
        `decode_counts(instruction, counts)` reads the bits, however `transpile` lowered it.

        Args:
            keep_state: Leave √Π ρ √Π, normalised, on the system qubits, so that the program can
                go on with it. Only the ancillas are then read, each into one bit.

        Raises:
            InvalidInputError: The circuit would be too large.

        Example:
            >>> POVM([[[0.8, 0], [0, 0.3]], [[0.2, 0], [0, 0.7]]]).to_instruction().num_qubits
            2
        """
        if not keep_state:
            return self._box.instruction()
        record = instrument(self._measurement.on_whole_space("An instrument"))
        return as_instruction(replace(record, labels=self.labels), self.dim)

    @cached_property
    def _box(self) -> Box:
        return Box(self._measurement)

    def __getstate__(self) -> dict[str, Measurement]:
        return {"_measurement": self._measurement}  # Not the circuits.


def square_root_measurement(ensemble: Iterable[StateLike]) -> POVM:
    """The least-squares or "pretty good" measurement, Π_i = ρ^-½ p_i ρ_i ρ^-½ for ρ = Σ p_i ρ_i.

    Args:
        ensemble: An `Ensemble`, or states with equal priors.

    Example:
        >>> square_root_measurement(["0", "+"]).probabilities("0").round(6)
        array([0.853553, 0.146447])
    """
    source = read_ensemble(ensemble)
    blocks = source.blocks(source.space.block_groups(source.states, _LEAST_SPLIT_DIM))
    bases, povms = {}, []
    for block, part in enumerate(blocks.parts):
        sent = part.kept((source.priors > 0)[part.owners])
        if len(sent.rows):
            bases[block], states, _ = sent.on_span()
            povms.append(states.with_rows(polar(states.scaled(source.priors).rows)))
    basis, factors = blocks.joined(bases, povms)
    outside_outcome = int(factors.ranks.argmax())
    return POVM._around(Measurement(factors, source.space, source.labels, basis, outside_outcome))
