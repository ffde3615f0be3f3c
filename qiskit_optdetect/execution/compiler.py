"""Circuits in a device's own gates and qubits."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from qiskit import QuantumCircuit, QuantumRegister, transpile
from qiskit.circuit import Barrier
from qiskit.circuit.library import IGate, get_standard_gate_name_mapping
from qiskit.transpiler import PassManager, generate_preset_pass_manager
from qiskit.transpiler.passes import BarrierBeforeFinalMeasurements

from qiskit_optdetect.core import instructions, progress
from qiskit_optdetect.core.linalg import Array, bits_for
from qiskit_optdetect.devices import dynamic_instructions, timing
from qiskit_optdetect.devices.device import Device
from qiskit_optdetect.exceptions import warn
from qiskit_optdetect.synthesis.exact.unitaries import in_standard_gates
from qiskit_optdetect.synthesis.layout import coupling
from qiskit_optdetect.synthesis.layout.placement import Placement
from qiskit_optdetect.synthesis.record import MeasurementCircuit

_STANDARD_GATES = get_standard_gate_name_mapping()
# The labels of barriers that exist only while the transpiler runs.
_FENCE, _HIDDEN_ID = "optdetect fence", "optdetect id:"


@dataclass(frozen=True)
class Compiler:
    device: Device
    placement: Placement
    #: Whether an Aer will keep the state as an MPS, for which it knows fewer gates.
    for_mps: bool = False

    @property
    def qubits(self) -> list[int]:
        return sorted(self.placement.layout)

    def compiled(
        self, circuits: list[QuantumCircuit], *, in_place: bool = False, gate_by_gate: bool = False
    ) -> list[QuantumCircuit]:
        """`circuits`, which have one width, in the backend's own gates and qubits.

        None is assumed to start in 0. Their barriers, delays and `id` gates stay.

        Args:
            in_place: Whether each qubit has to end where it started.
            gate_by_gate: Whether no two gates may merge or cancel, because they are under test.
        """
        layout = self.placement.layout[: circuits[0].num_qubits]
        if layout not in self.device.pass_managers:
            self.device.pass_managers[layout] = self._pass_manager(list(layout))
        passes = self.device.pass_managers[layout]
        edges = self.placement.sparse_edges_among(len(layout))
        takes_matrices = edges is None and self.device.has("unitary")
        is_connected = self.placement.connects(len(layout))
        results = []
        for circuit in progress.counted(circuits, "compiling circuit"):
            fenced = self._fenced(instructions.elementary(circuit), gate_by_gate)
            exact = in_standard_gates(fenced, keep_matrices=takes_matrices and not self.for_mps)
            if self.for_mps:
                exact = _in_gates_for_mps(exact)
            if not is_connected and not coupling.used_edges(exact) <= set(edges or ()):
                self.placement.require_connected()
            # The transpiler's own routing would stray onto dead qubits and edges.
            native = self._unfenced(passes.run(coupling.routed(exact, edges, in_place=in_place)))
            physical = range(native.num_qubits)
            results.append(dynamic_instructions.for_device(native, self.device, physical))
        return results

    def _pass_manager(self, layout: list[int]) -> PassManager:
        # A layout would widen the circuits to all of a simulator's qubits, for nothing.
        is_anywhere = self.device.coupling_map is None and layout == list(range(len(layout)))
        # Level 1 merges one-qubit gates. Higher levels would resynthesise, and approximately.
        return generate_preset_pass_manager(
            optimization_level=1,
            **self._constraints(len(layout)),
            initial_layout=None if is_anywhere else layout,
            seed_transpiler=0,
            qubits_initially_zero=False,
        )

    def last_stage(self) -> Callable[[QuantumCircuit], QuantumCircuit] | None:
        """The vendor's scheduling stage, if it has one, for a whole compiled circuit.

        It may drop phases that no later measurement sees, or add instructions that mean nothing
        to us. So the parts of a circuit are compiled and predicted without it.
        """
        if "scheduling" not in self.device.stage_plugins:
            return None

        def scheduled(circuit: QuantumCircuit) -> QuantumCircuit:
            return transpile(
                BarrierBeforeFinalMeasurements()(circuit),
                self.device.backend,
                initial_layout=list(range(circuit.num_qubits)),
                optimization_level=0,
                qubits_initially_zero=False,
            )

        return scheduled

    def _fenced(self, circuit: QuantumCircuit, gate_by_gate: bool) -> QuantumCircuit:
        """Protect what the transpiler must not change.

        Delays are aligned to the device's clock, and each `id` is disguised as a barrier so that it
        is not removed. With `gate_by_gate`, a barrier follows each gate so that no two are merged.
        """
        names = circuit.count_ops()
        drops_delays = "delay" in names and not self.device.has("delay")
        if drops_delays:
            warn(f"{self.device.name} has no delay instruction, so the delays are left out.")
        if not gate_by_gate and {"delay", "id"}.isdisjoint(names):
            return circuit
        result = circuit.copy_empty_like()
        for item in circuit.data:
            if item.name == "id" and self.device.has("id"):
                result.append(Barrier(1, _HIDDEN_ID + (item.label or "")), item.qubits)
            elif item.name == "delay":
                if not drops_delays:
                    result.append(timing.aligned(item.operation, self.device), item.qubits)
            else:
                result.append(item, copy=False)
                if gate_by_gate and item.name != "barrier":
                    result.append(Barrier(len(item.qubits), _FENCE), item.qubits)
        return result

    def _unfenced(self, circuit: QuantumCircuit) -> QuantumCircuit:
        """Undo `_fenced`. Its fences stay if a vendor's last stage is still to come."""
        if "barrier" not in circuit.count_ops():
            return circuit
        keeps_fences = "scheduling" in self.device.stage_plugins
        result = circuit.copy_empty_like()
        for item in circuit.data:
            label = item.label or ""
            if label.startswith(_HIDDEN_ID):
                result.append(IGate(label=label.removeprefix(_HIDDEN_ID) or None), item.qubits)
            elif label != _FENCE:
                result.append(item, copy=False)
            elif keeps_fences:
                result.barrier(item.qubits)
        return result

    def _constraints(self, width: int) -> dict[str, object]:
        """The transpiler's arguments that describe the device.

        The transpiler refuses the target of an Aer simulator that has a coupling map or reports too
        few qubits. Such a simulator is described by its gates and couplers instead.
        """
        device = self.device
        sizes = {
            name: gate.num_qubits for name, gate in _STANDARD_GATES.items() if device.has(name)
        }
        has_large_coupled_gates = device.coupling_map and max(sizes.values(), default=0) > 2
        if not has_large_coupled_gates and width <= (device.target.num_qubits or width):
            translation = device.stage_plugins.get("translation")
            return {"target": device.target, "translation_method": translation}
        basis = [name for name, size in sizes.items() if size in (1, 2)]
        return {"coupling_map": device.coupling_map, "basis_gates": [*basis, "if_else"]}


def _in_gates_for_mps(circuit: QuantumCircuit) -> QuantumCircuit:
    from qiskit_aer import AerSimulator

    known = set(AerSimulator(method="matrix_product_state").target.operation_names)
    basis = [*known.intersection(_STANDARD_GATES), "if_else"]
    return transpile(circuit, basis_gates=basis, optimization_level=0)


def joined(
    preparation: QuantumCircuit, measurement: QuantumCircuit, together: Sequence[int]
) -> QuantumCircuit:
    """One compiled circuit after the other, with a barrier on the qubits `together` between."""
    circuit = measurement.copy_empty_like(vars_mode="drop")
    if preparation.num_qubits > circuit.num_qubits:
        circuit.add_register(
            QuantumRegister(preparation.num_qubits - circuit.num_qubits, "purifier")
        )
    instructions.extend(circuit, preparation, range(preparation.num_qubits))
    if together:
        circuit.barrier(list(together))
    instructions.extend(circuit, measurement, range(measurement.num_qubits))
    return circuit


def purified(factor: Array, record: MeasurementCircuit) -> QuantumCircuit:
    """A circuit for Aer that prepares F†F on the system qubits, as half of a larger pure state."""
    system, width = record.num_system_qubits, record.circuit.num_qubits
    extra = bits_for(len(factor))
    kets = np.zeros((2**extra, 2**system), complex)
    kets[: len(factor), : factor.shape[1]] = factor.conj()
    circuit = QuantumCircuit(width + extra)
    qubits = [*range(system), *range(width, width + extra)]
    circuit.initialize(kets.ravel(), qubits, normalize=True)
    return circuit
