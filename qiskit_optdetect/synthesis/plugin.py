"""The "povm" instruction, and the high-level synthesis plugins that lower it."""

from typing import Any, ClassVar

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Instruction
from qiskit.transpiler.passes.synthesis.plugin import HighLevelSynthesisPlugin

from qiskit_optdetect import tolerances
from qiskit_optdetect.factors import Factors
from qiskit_optdetect.synthesis.coupling import all_pairs
from qiskit_optdetect.synthesis.methods import synthesize
from qiskit_optdetect.synthesis.simulation import amplitudes, by_outcome
from qiskit_optdetect.synthesis.target import Target


def as_instruction(circuit: QuantumCircuit, dim: int) -> Instruction:
    """One box around a measurement `circuit` for states of dimension `dim`.

    All that a plugin needs is in the definition, so the instruction survives QPY as it is.
    """
    definition = QuantumCircuit(circuit.num_qubits, circuit.num_clbits)
    definition.metadata = {**circuit.metadata, "dim": dim}
    for ancilla in range(circuit.metadata["num_system_qubits"], circuit.num_qubits):
        definition.reset(ancilla)
    definition.compose(circuit, inplace=True)
    instruction = Instruction("povm", circuit.num_qubits, circuit.num_clbits, [], label="POVM")
    instruction.definition = definition
    return instruction


def _target(definition: QuantumCircuit) -> Target:
    """The POVM that `definition` measures, held to the same table."""
    metadata = definition.metadata
    inputs = np.eye(2 ** metadata["num_system_qubits"], metadata["dim"])
    table = np.array(metadata["outcomes"])
    rows, patterns = amplitudes(definition, inputs)
    blocks = []
    for block in by_outcome(rows, table[patterns], metadata["num_outcomes"]).blocks():
        _, values, right = np.linalg.svd(block, full_matrices=False)
        blocks.append((values[:, None] * right)[values > tolerances.CIRCUIT])
    return Target(inputs, Factors.from_blocks(blocks), table)


class AutoSynthesis(HighLevelSynthesisPlugin):
    """Lowers "povm" to the circuit of ``method="auto"``, which the instruction already holds."""

    method: ClassVar[str] = "auto"

    def run(
        self,
        high_level_object: Any,
        coupling_map: Any = None,
        target: Any = None,
        qubits: Any = None,
        **options: Any,
    ) -> QuantumCircuit | None:
        """The circuit, or None for somebody else's instruction of the same name."""
        definition = getattr(high_level_object, "definition", None)
        if definition is None or "optdetect_format" not in definition.metadata:
            return None
        if self.method == "auto":
            return definition.copy()
        circuit = synthesize(_target(definition), self.method, all_pairs(definition.num_qubits))
        return as_instruction(circuit, definition.metadata["dim"]).definition


class AnalyticSynthesis(AutoSynthesis):
    """Lowers "povm" with ``method="analytic"``."""

    method = "analytic"


class FittedSynthesis(AutoSynthesis):
    """Lowers "povm" with ``method="fitted"``."""

    method = "fitted"
