"""Where a circuit goes: its edges, and on a device its physical qubits."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from qiskit.providers import BackendV2

from qiskit_optdetect.devices import dynamic_instructions, qubit_choice
from qiskit_optdetect.devices.device import Device
from qiskit_optdetect.devices.qubit_choice import Load
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.synthesis.layout import coupling
from qiskit_optdetect.synthesis.layout.coupling import Coupling, Edges
from qiskit_optdetect.synthesis.record import MeasurementCircuit


@dataclass(frozen=True)
class Placement:
    """The coupling among a circuit's qubits, and their physical indices if there is a device."""

    width: int
    #: None if every pair is an edge, for on 1,000 qubits that list would be huge.
    sparse_edges: Edges | None
    layout: tuple[int, ...] = ()

    @classmethod
    def of(cls, width: int, edges: Edges, layout: tuple[int, ...] = ()) -> "Placement":
        """The placement with those `edges`, which may be all pairs."""
        is_sparse = 2 * len(edges) < width * (width - 1)
        return cls(width, edges if is_sparse else None, layout)

    @property
    def edges(self) -> Edges:
        """The edges, listed in either case."""
        return coupling.all_edges(self.width) if self.sparse_edges is None else self.sparse_edges

    def sparse_edges_among(self, width: int) -> Edges | None:
        """The `sparse_edges` between the first `width` qubits."""
        return None if self.sparse_edges is None else coupling.among(self.sparse_edges, width)


@dataclass(frozen=True, eq=False)
class Site:
    """Where circuits may go: on a device, on a user's coupling map, or with neither, anywhere."""

    device: Device | None = None
    coupling_map: Coupling = None
    #: What the qubits go through before they are measured: the uses of a box.
    earlier_load: Load = field(default_factory=Load)
    #: The searches for good qubits that were made, by their arguments.
    _layouts: dict[tuple[int, Load, bool], tuple[int, ...]] = field(default_factory=dict)

    @classmethod
    def of(cls, backend: BackendV2, coupling_map: Coupling = None) -> "Site":
        """The site for a user's arguments, either of which may be None."""
        if backend is not None and coupling_map is not None:
            raise InvalidInputError("backend and coupling_map were both given. Pass one of them.")
        if isinstance(coupling_map, Iterator):  # It is read more than once.
            coupling_map = list(coupling_map)
        return cls(None if backend is None else Device.read(backend), coupling_map)

    @property
    def is_anywhere(self) -> bool:
        """Whether the user has said nothing about the qubits."""
        return self.device is None and self.coupling_map is None

    def connected(
        self, width: int, gates: int, *, path: bool = False, rounds: int = 0
    ) -> Placement:
        """The best connected qubits for a circuit.

        Args:
            width: The number of qubits.
            gates: About how many two-qubit gates it has.
            path: Whether each qubit should share an edge with the next, if the device allows that.
            rounds: How many of its measurements a condition has to wait for.
        """
        device = self.device
        if device is None:
            placement = self.as_given(width)
            if placement.sparse_edges is not None:
                coupling.require_connected(placement.sparse_edges, width)
            return placement
        load = self.earlier_load._replace(gates=self.earlier_load.gates + gates, rounds=rounds)
        key = width, load, path
        if key not in self._layouts:
            self._layouts[key] = qubit_choice.best_layout(device, width, load, path=path)
        return self._on(self._layouts[key])

    def as_given(self, width: int) -> Placement:
        """The edges of the user's coupling map among the first `width` qubits, or else all."""
        if self.coupling_map is None:
            return Placement(width, None)
        return Placement.of(width, coupling.checked_edges(self.coupling_map, width))

    def alone(self, width: int, rounds: int = 0) -> Placement:
        """Qubits for a circuit without two-qubit gates, in the order of `best_alone`."""
        if self.device is None:
            return Placement(width, None)
        load = self.earlier_load._replace(rounds=rounds)
        return self._on(qubit_choice.best_alone(self.device, width, load))

    def recorded(self, layout: tuple[int, ...] | None) -> Placement | None:
        """The placement on the physical qubits `layout`; None if the device lacks them."""
        device = self.device
        if device is None or layout is None:
            return None
        if device.is_unbounded:
            # Its qubits are all alike unless a noise model tells them apart, and it lists only 30.
            distinct = 0 if device.noise_model is None else device.target.num_qubits
            return self._on(layout) if max(layout) < max(distinct, len(layout)) else None
        return self._on(layout) if all(map(device.is_usable, layout)) else None

    def placed(self, record: MeasurementCircuit, placement: Placement) -> MeasurementCircuit:
        """`record` with its layout, if it was made for a device.

        Raises:
            InvalidInputError: It is dynamic, and the device cannot branch.
        """
        if self.device is None:
            return record
        if record.is_dynamic and not self.device.has("if_else"):
            raise InvalidInputError(
                f"{self.device.name} has no feed-forward (if_else), which a dynamic circuit needs. "
                "Use a static method such as 'auto', or another backend."
            )
        circuit, layout = record.circuit, placement.layout[: record.circuit.num_qubits]
        if record.is_dynamic and not self.device.is_simulator:
            circuit = dynamic_instructions.for_device(circuit, self.device, layout)
        return replace(record, circuit=circuit, layout=layout)

    def _on(self, layout: tuple[int, ...]) -> Placement:
        couplers = None if self.device is None else self.device.couplers
        if couplers is None:
            return Placement(len(layout), None, layout)
        pairs = coupling.all_edges(len(layout))
        edges = tuple((a, b) for a, b in pairs if layout[b] in couplers.get(layout[a], ()))
        return Placement.of(len(layout), edges, layout)
