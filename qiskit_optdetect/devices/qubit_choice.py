"""Which of a backend's qubits to use: a beam search on the expected number of errors."""

from typing import NamedTuple

from qiskit_optdetect.devices.device import Couplers, Device
from qiskit_optdetect.exceptions import InvalidInputError

_BEAM = 300
_BEAM_TIMES_WIDTH = 3000  # A wide circuit gets a narrower beam.
_PATHS_PER_END = (30, 400)


class _Path(NamedTuple):
    cost: float
    #: A bit for each of its qubits.
    members: int
    qubits: tuple[int, ...]


def best_layout(device: Device, width: int, gates: int, *, path: bool) -> tuple[int, ...]:
    """Physical qubits for a circuit of that `width` with about `gates` two-qubit gates.

    Every prefix of the result is connected too, so the system qubits are among themselves. With
    `path` it is a path, if one is found.
    """
    if _is_beyond_its_target(device, width):
        return tuple(range(width))
    edges = device.couplers
    # A two-qubit gate comes with about two sx pulses on each of its qubits.
    costs = _qubit_costs(device, width, pulses=2 + 4 * gates / width)
    if edges is None and len(costs) >= width:
        return tuple(sorted(costs, key=costs.__getitem__)[:width])
    gates_per_edge = gates / max(1, width - 1)
    edge_costs = {
        qubit: {other: gates_per_edge * error for other, error in neighbours.items()}
        for qubit, neighbours in (edges or {}).items()
    }
    layout = _best_path(costs, edge_costs, width) if path else ()
    layout = layout or _best_connected(costs, edge_costs, width)
    if not layout:
        raise InvalidInputError(
            f"{device.name} has no {width} usable qubits that working couplers connect. "
            "Use another backend."
        )
    return layout


def best_alone(device: Device, width: int) -> tuple[int, ...]:
    """The qubits that are read best, from the best on, whether or not edges join them."""
    if _is_beyond_its_target(device, width):
        return tuple(range(width))
    costs = _qubit_costs(device, width, pulses=4)
    if len(costs) < width:
        raise InvalidInputError(f"{device.name} has no {width} usable qubits. Use another backend.")
    return tuple(sorted(costs, key=costs.__getitem__)[:width])


def _is_beyond_its_target(device: Device, width: int) -> bool:
    """Whether a simulator has that many qubits only as an MPS. A device with too few is refused."""
    device.require_qubits(width)
    return device.is_unbounded and width > device.target.num_qubits


def _qubit_costs(device: Device, width: int, pulses: float) -> dict[int, float]:
    """For each usable qubit, the expected errors of reading it after that many sx pulses."""
    return {
        qubit: device.error("measure", (qubit,)) + pulses * device.error("sx", (qubit,))
        for qubit in range(device.target.num_qubits or width)
        if device.is_usable(qubit)
    }


def _best_connected(costs: dict[int, float], edges: Couplers, width: int) -> tuple[int, ...]:
    beam: list[tuple[float, tuple[int, ...]]] = sorted((costs[q], (q,)) for q in costs)
    for _ in range(width - 1):
        grown = sorted(
            (cost + costs[new] + edge_cost, (*layout, new))
            for cost, layout in beam
            for old in layout
            for new, edge_cost in edges.get(old, {}).items()
            if new not in layout
        )
        cheapest_of_each_set = {frozenset(entry[1]): entry for entry in reversed(grown)}
        beam = sorted(cheapest_of_each_set.values())[: min(_BEAM, 1 + _BEAM_TIMES_WIDTH // width)]
    return beam[0][1] if beam else ()


def _best_path(costs: dict[int, float], edges: Couplers, width: int) -> tuple[int, ...]:
    """Each end qubit keeps its own best few paths. If those all wall themselves in, more are."""
    for kept in _PATHS_PER_END:
        beams = {qubit: [_Path(cost, 1 << qubit, (qubit,))] for qubit, cost in costs.items()}
        for _ in range(width - 1):
            beams = _longer_paths(beams, costs, edges, kept)
        found = [paths[0] for paths in beams.values() if paths]
        if found:
            return min(found).qubits
    return ()


def _longer_paths(
    beams: dict[int, list[_Path]], costs: dict[int, float], edges: Couplers, kept: int
) -> dict[int, list[_Path]]:
    grown: dict[int, dict[int, _Path]] = {qubit: {} for qubit in costs}
    for end, paths in beams.items():
        for new, edge_cost in edges.get(end, {}).items():
            for cost, members, qubits in reversed(paths):
                if not members >> new & 1:
                    longer = _Path(
                        cost + costs[new] + edge_cost, members | 1 << new, (*qubits, new)
                    )
                    grown[new][members] = longer
    return {end: sorted(paths.values())[:kept] for end, paths in grown.items()}
