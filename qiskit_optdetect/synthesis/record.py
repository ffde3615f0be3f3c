"""A measurement circuit with all that is known about it. Users get this as a circuit's metadata."""

import hashlib
from dataclasses import dataclass, replace
from functools import reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit

from qiskit_optdetect.core import simulation, tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.synthesis.decoding.decoders import Decoder, MixedDecoder, Rule, rules_of
from qiskit_optdetect.synthesis.gates import two_qubit_gates


class Confusion(NamedTuple):
    """P(j|i), as states by outcomes."""

    matrix: Array
    #: If it is no exact sum: from how many random draws of each state it comes, at least.
    draws: int | None = None


class Performance(NamedTuple):
    """What a circuit achieves on the states of a result."""

    #: Without noise.
    success_probability: float
    objective_value: float
    #: P(j|i) without noise, where that is not the POVM's own.
    confusion: Array | None = None
    #: Under the noise of the backend that it was chosen for.
    noisy_success_probability: float | None = None
    #: How far those probabilities may be off, if they can come from random draws.
    accuracy: float | None = None
    #: On that backend, in seconds: the circuit's, and the median coherence time of its qubits.
    duration: float | None = None
    t2: float | None = None


class Tuning(NamedTuple):
    """What a circuit did on a device, in shots that had no part in choosing it."""

    success_probability: float
    #: As states by outcomes.
    counts: Array
    #: The backend's name.
    on: str
    #: The fingerprint of the result whose states were sent.
    result: str


@dataclass(frozen=True, eq=False)
class MeasurementCircuit:
    """Gates and measurements, and how to read them. `circuit` is shared, so never change it."""

    #: The system qubits come first, then ancillas that start in 0.
    circuit: QuantumCircuit
    decoder: Decoder
    num_system_qubits: int
    #: What made it. This is only for the user to read.
    method: str
    #: Whether it was checked to equal the POVM.
    exact: bool = True
    #: The name of the `Family` that prepares its states and predicts its counts.
    family: str = "dense"
    #: The physical qubit for each of its qubits, if it was made for a backend.
    layout: tuple[int, ...] | None = None
    performance: Performance | None = None
    #: Numbers that change if the gates are damaged.
    signature: list[float] | None = None
    #: The two-qubit gates outside the box, if the circuit holds a user's box.
    own_gate_count: int | None = None
    tuning: Tuning | None = None
    #: The name of each outcome. A circuit gets them when it is handed to the user.
    labels: tuple[str, ...] | None = None

    @property
    def two_qubit_gates(self) -> int:
        return two_qubit_gates(self.circuit) if self.own_gate_count is None else self.own_gate_count

    @property
    def rule(self) -> Rule:
        """The decoder of a circuit whose reading leaves nothing to chance, as any exact one's."""
        assert not isinstance(self.decoder, MixedDecoder)
        return self.decoder

    @property
    def is_dynamic(self) -> bool:
        return "if_else" in self.circuit.count_ops()

    @property
    def rounds(self) -> int:
        """How many of its measurements a condition has to wait for."""
        names = [item.name for item in self.circuit.data if item.clbits]
        return sum(pair[0] != "if_else" and pair[1] == "if_else" for pair in pairwise(names))

    def signed(self) -> "MeasurementCircuit":
        # A dense circuit is signed by its outcomes for one state. For a wide circuit that would say
        # too little, so its gates are hashed.
        return replace(self, signature=self._outcomes() if self.family == "dense" else self._hash())

    def with_performance(self, **figures: float | None) -> "MeasurementCircuit":
        assert self.performance is not None
        return replace(self, performance=self.performance._replace(**figures))  # type: ignore[arg-type]

    def is_intact(self) -> bool:
        """Whether the gates still match the signature that they got when the circuit was made."""
        # Without a signature, a circuit that claims some performance is held to that claim.
        if self.signature is None:
            return self.performance is None
        change = np.subtract(self.signed().signature or [], self.signature)
        return bool(np.abs(change).max() <= tolerances.CIRCUIT)

    def operators(self, inputs: Array) -> Factors:
        """The POVM that the gates measure on the columns `inputs`, which are written out."""
        parts = []
        for chance, rule in rules_of(self.decoder):
            povm = simulation.measured(self.circuit, rule.full_table(), inputs, rule.num_outcomes)
            parts.append((chance, povm))
        return Factors.mixture(parts)

    def _outcomes(self) -> list[float]:
        """The outcome probabilities for one fixed, irregular state."""
        phases = np.arange(1, self.num_system_qubits + 1)
        angles = 0.5 + np.sin(phases) / 4
        kets = np.stack([np.cos(angles), np.sin(angles) * np.exp(1j * phases)], axis=1)
        probabilities: list[float] = (
            self.operators(reduce(np.kron, kets[::-1])[:, None]).traces().tolist()
        )
        return probabilities

    def _hash(self) -> list[float]:
        return list(hashlib.sha256(self._as_text().encode()).digest()[:8])

    def _as_text(self) -> str:
        """Stored signatures are hashes of this, so it must not change."""
        gates = [
            (operation.name, [*map(float, getattr(operation, "params", []))], qubits, bit)
            for operation, qubits, bit in simulation.flattened(simulation.steps(self.circuit))
        ]
        entries = self.decoder.stored()
        if "outcomes" not in entries:
            return repr((gates, *entries.values()))
        return repr((gates, entries["outcomes"], entries.get("parities")))
