"""A measurement circuit and the preparations before it, in a backend's own gates and qubits."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.transpiler import generate_preset_pass_manager

from qiskit_optdetect.factors import Factors
from qiskit_optdetect.linalg import Array, row_weights
from qiskit_optdetect.synthesis import coupling
from qiskit_optdetect.synthesis.methods import synthesize
from qiskit_optdetect.synthesis.target import Target

_MOST_FITTED_QUBITS = 4


def layout_for(circuit: QuantumCircuit, backend: Any) -> coupling.Placement:
    """The circuit's recorded layout if it suits `backend`, else the best one for it."""
    coupling.require_backend(backend, circuit.num_qubits)
    coupling.require_feed_forward(backend, circuit)
    layout, system = circuit.metadata["layout"], circuit.metadata["num_system_qubits"]
    if layout is not None and max(layout) < (backend.num_qubits or np.inf):
        recorded = coupling.on_layout(backend, tuple(layout))
        if all(coupling.is_connected(recorded.edges, width) for width in (system, len(layout))):
            return recorded
    gates = circuit.metadata["two_qubit_gates"] + system
    return coupling.place(circuit.num_qubits, gates, backend, None)


@dataclass(frozen=True)
class Device:
    """Some qubits of a backend."""

    backend: Any
    placement: coupling.Placement

    def compiled(self, circuits: list[QuantumCircuit]) -> list[QuantumCircuit]:
        """ISA versions of `circuits`, which have one width. None assumes that qubits start in 0."""
        layout = list(self.placement.layout[: circuits[0].num_qubits])
        # A layout would widen the circuits to all of a simulator's qubits, for nothing.
        anywhere = self.backend.coupling_map is None and layout == list(range(len(layout)))
        # Level 1 merges one-qubit gates. Higher levels would resynthesise, and approximately.
        passes = generate_preset_pass_manager(
            optimization_level=1,
            backend=self.backend,
            initial_layout=None if anywhere else layout,
            seed_transpiler=0,
            qubits_initially_zero=False,
        )
        return [passes.run(circuit) for circuit in circuits]

    def preparations(
        self, states: Factors, num_system: int, *, short: bool
    ) -> list[QuantumCircuit]:
        """An ISA circuit for each row of `states`: each pure part of each state.

        It is the inverse of a measurement that takes the vector to the pattern 0. `short`
        spends time on a fit, which pays only under noise.
        """
        edges = coupling.among(self.placement.edges, num_system)
        method = "auto" if short and num_system <= _MOST_FITTED_QUBITS else "analytic"
        table = np.minimum(np.arange(2**num_system), 1)
        found = Factors(np.ones((1, 1)), np.array([1, 0]))
        circuits = []
        for row, weight in zip(states.rows, row_weights(states.rows)):
            inputs: Array = Target.on_span(found, row[None] / np.sqrt(weight)).inputs
            undo = synthesize(Target(inputs, found, table), method, edges)
            circuits.append(undo.remove_final_measurements(inplace=False).inverse())
        return self.compiled(circuits)


def joined(preparation: QuantumCircuit, measurement: QuantumCircuit) -> QuantumCircuit:
    """One ISA circuit after the other."""
    circuit = measurement.copy_empty_like()
    circuit.compose(preparation, qubits=range(preparation.num_qubits), inplace=True)
    circuit.compose(measurement, inplace=True)
    return circuit
