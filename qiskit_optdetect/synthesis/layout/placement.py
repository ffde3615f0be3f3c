"""Where a circuit goes: its edges, and on a device its physical qubits."""

from collections.abc import Iterable, Iterator, Mapping, Set
from dataclasses import dataclass, field, replace
from typing import TypeAlias

from qiskit.providers import BackendV2

from qiskit_optdetect.core.limits import whole_number
from qiskit_optdetect.devices import dynamic_instructions, qubit_choice
from qiskit_optdetect.devices.device import Device
from qiskit_optdetect.devices.qubit_choice import Load
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.synthesis.layout import coupling
from qiskit_optdetect.synthesis.layout.coupling import Coupling, Edges
from qiskit_optdetect.synthesis.record import MeasurementCircuit

Layout: TypeAlias = Iterable[int] | None
"""What users pass as `layout`."""


@dataclass(frozen=True)
class Placement:
    """The coupling among a circuit's qubits, and their physical indices if there is a device."""

    width: int
    #: None if every pair is an edge, for on 1,000 qubits that list would be huge.
    sparse_edges: Edges | None
    layout: tuple[int, ...] = ()

    @classmethod
    def of(cls, width: int, edges: Edges, layout: tuple[int, ...] = ()) -> "Placement":
        is_sparse = 2 * len(edges) < width * (width - 1)
        return cls(width, edges if is_sparse else None, layout)

    @property
    def edges(self) -> Edges:
        return coupling.all_edges(self.width) if self.sparse_edges is None else self.sparse_edges

    def sparse_edges_among(self, width: int) -> Edges | None:
        return None if self.sparse_edges is None else coupling.among(self.sparse_edges, width)

    def connects(self, width: int) -> bool:
        """Whether the edges among the first `width` qubits join them all."""
        return self.sparse_edges is None or coupling.is_connected(self.sparse_edges, width)

    def require_connected(self) -> None:
        """Refuse a user's layout whose qubits cannot all reach each other."""
        if not self.connects(self.width):
            raise InvalidInputError(
                f"The circuit runs on the qubits {list(self.layout)}, which the device's working "
                "couplers do not connect. Pass neighbouring qubits as layout."
            )


@dataclass(frozen=True, eq=False)
class Site:
    """Where circuits may go: on a device, on a user's coupling map, or with neither, anywhere."""

    device: Device | None = None
    coupling_map: Coupling = None
    #: The device's qubit for each qubit of a circuit, if the user has chosen them.
    layout: tuple[int, ...] | None = None
    #: What the qubits go through before they are measured: the uses of a box.
    earlier_load: Load = field(default_factory=Load)
    #: The searches for good qubits that were made, by their arguments.
    _layouts: dict[tuple[int, Load, bool], tuple[int, ...]] = field(default_factory=dict)

    @classmethod
    def of(cls, backend: BackendV2, coupling_map: Coupling = None, layout: Layout = None) -> "Site":
        """The site for a user's arguments, any of which may be None."""
        if backend is not None and coupling_map is not None:
            raise InvalidInputError("backend and coupling_map were both given. Pass one of them.")
        if isinstance(coupling_map, Iterator):  # It is read more than once.
            coupling_map = list(coupling_map)
        return cls(None if backend is None else Device.read(backend), coupling_map).on(layout)

    def on(self, layout: Layout) -> "Site":
        if layout is None:
            return self
        device = self.device
        if device is None:
            raise InvalidInputError("layout names the qubits of a device. Pass backend= too.")
        if isinstance(layout, Mapping | Set | str) or not isinstance(layout, Iterable):
            raise InvalidInputError(
                f"layout is a {type(layout).__name__}. Pass a list with the device's qubit for "
                "each qubit of the circuit."
            )
        qubits = tuple(whole_number(qubit, "A qubit of layout", 0) for qubit in layout)
        for place, qubit in enumerate(qubits):
            if qubit in qubits[:place]:
                raise InvalidInputError(f"layout has the qubit {qubit} twice. List each once.")
            if not device.is_usable(qubit) and not (device.is_unbounded and qubit < len(qubits)):
                raise InvalidInputError(
                    f"layout has the qubit {qubit}, but {device.name} has no working qubit of that "
                    f"number. Choose another one below {device.target.num_qubits}."
                )
        return replace(self, layout=qubits)

    def chosen(self, width: int) -> Placement | None:
        """The first qubits of the user's layout; None if there is no such layout."""
        if self.layout is None:
            return None
        if len(self.layout) < width:
            raise InvalidInputError(
                f"layout has {len(self.layout)} qubits, but the circuit needs {width}, with its "
                "ancillas. List that many."
            )
        return self._on(self.layout[:width])

    @property
    def is_anywhere(self) -> bool:
        """Whether the user has said nothing about the qubits."""
        return self.device is None and self.coupling_map is None

    def connected(
        self, width: int, gates: int, *, path: bool = False, rounds: int = 0
    ) -> Placement:
        """The best connected qubits for a circuit with about that many two-qubit `gates`.

        With `path`, each qubit shares an edge with the next, if the device allows that. `rounds`
        is the number of measurements that a condition has to wait for.
        """
        device, chosen = self.device, self.chosen(width)
        if chosen is not None:
            chosen.require_connected()
            return chosen
        if device is None:
            placement = self.as_given(width)
            if not placement.connects(width):
                raise InvalidInputError(
                    f"coupling_map does not connect the qubits 0 to {width - 1}, which the circuit "
                    "uses. Add edges among them, or pass backend= to have the qubits chosen."
                )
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
        return self.chosen(width) or self._on(qubit_choice.best_alone(self.device, width, load))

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
        """`record` with its layout, if it was made for a device."""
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
