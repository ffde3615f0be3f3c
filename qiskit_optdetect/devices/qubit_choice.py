"""Which of a backend's qubits to use: a beam search on the expected number of errors."""

from typing import NamedTuple

from qiskit import QuantumCircuit

from qiskit_optdetect.devices import timing
from qiskit_optdetect.devices.device import MID_CIRCUIT_MEASURE, Couplers, Device
from qiskit_optdetect.exceptions import InvalidInputError

_BEAM = 300
_BEAM_TIMES_WIDTH = 3000  # A wide circuit gets a narrower beam.
_PATHS_PER_END = (30, 400)


_VIRTUAL = {"rz", "p", "z", "s", "sdg", "t", "tdg", "barrier"}  # These take no pulse.


class Load(NamedTuple):
    """Roughly what a circuit asks of its qubits."""

    #: Two-qubit gates, in all.
    gates: int = 0
    #: Further one-qubit pulses, on each qubit.
    pulses: float = 0
    #: What each qubit spends in delays.
    seconds: float = 0
    #: Measurements that a condition waits for.
    rounds: int = 0

    @classmethod
    def of(cls, circuit: QuantumCircuit, repeats: int, device: Device) -> "Load":
        """The load of a user's circuit that runs `repeats` times in turn."""
        gates, pulses, seconds = 0, 0, 0.0
        for item in circuit.data:
            if item.name == "delay":
                seconds += timing.delay_seconds(item.operation, device)
            elif item.name not in _VIRTUAL:
                gates += 2 * len(item.qubits) - 3 if len(item.qubits) > 1 else 0
                pulses += 2 if len(item.qubits) == 1 else 0
        share = repeats / circuit.num_qubits
        return cls(repeats * gates, share * pulses, share * seconds)


class _Path(NamedTuple):
    cost: float
    #: A bit for each of its qubits.
    members: int
    qubits: tuple[int, ...]


def best_layout(device: Device, width: int, load: Load, *, path: bool) -> tuple[int, ...]:
    """The physical qubits on which a circuit is expected to have the fewest errors.

    The first n of them are connected for every n, so the system qubits are connected among
    themselves.
    """
    if _is_beyond_its_target(device, width):
        return tuple(range(width))
    edges = device.couplers
    costs = _qubit_costs(device, width, load)
    if edges is None and len(costs) >= width:
        return tuple(sorted(costs, key=costs.__getitem__)[:width])
    gates_per_edge = load.gates / max(1, width - 1)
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


def best_alone(device: Device, width: int, load: Load) -> tuple[int, ...]:
    """The best qubits for a circuit without two-qubit gates. They need not be connected.

    The best comes first. With feed-forward the last qubit waits longest, so they are then ordered
    from the one that decays fastest to the one that decays slowest.
    """
    if _is_beyond_its_target(device, width):
        return tuple(range(width))
    costs = _qubit_costs(device, width, load._replace(pulses=load.pulses + 2))
    if len(costs) < width:
        raise InvalidInputError(f"{device.name} has no {width} usable qubits. Use another backend.")
    best = sorted(costs, key=costs.__getitem__)[:width]
    if load.rounds:
        best.sort(key=_decay_rates(device, best).__getitem__, reverse=True)
    return tuple(best)


def _is_beyond_its_target(device: Device, width: int) -> bool:
    """Whether a simulator has that many qubits only as an MPS. A device with too few is refused."""
    device.require_qubits(width)
    return device.is_unbounded and width > device.target.num_qubits


def _qubit_costs(device: Device, width: int, load: Load) -> dict[int, float]:
    """For each usable qubit, the expected errors of its pulses, its waits and its readout."""
    usable = list(filter(device.is_usable, range(device.target.num_qubits or width)))
    # A two-qubit gate comes with about two sx pulses on each of its qubits.
    pulses = 2 + 4 * load.gates / width + load.pulses
    costs = {}
    for qubit, rate in _decay_rates(device, usable).items():
        where = (qubit,)
        is_mid_circuit = load.rounds and device.works(MID_CIRCUIT_MEASURE, qubit)
        readout = MID_CIRCUIT_MEASURE if is_mid_circuit else "measure"
        pulse = device.duration("sx", where)
        # A calibration may give a gate less error than its qubit's decay allows.
        pulse_error = max(device.error("sx", where), rate * pulse)
        turns = load.gates * (device.two_qubit_duration + 2 * pulse)
        feed_forward = load.rounds * (device.duration(readout, where) + timing.FEED_FORWARD)
        # On average, a qubit holds its part of the state for half of the circuit.
        waiting = load.seconds + (turns + feed_forward) / 2
        costs[qubit] = device.error(readout, where) + pulses * pulse_error + rate * waiting
    return costs


def _decay_rates(device: Device, qubits: list[int]) -> dict[int, float]:
    """For each qubit, the average infidelity that one second of waiting causes.

    A qubit without coherence times gets the worst rate of the others.
    """
    rates = {}
    for qubit in qubits:
        t1, t2 = device.coherence_times(qubit)
        rates[qubit] = (1 / t1 + 2 / min(t2, 2 * t1)) / 6
    worst = max(rates.values(), default=0.0)
    return {qubit: rate or worst for qubit, rate in rates.items()}


def _best_connected(costs: dict[int, float], edges: Couplers, width: int) -> tuple[int, ...]:
    """The cheapest connected set of qubits that a beam search finds; empty if there is none."""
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
    """The cheapest path of qubits that a beam search finds; empty if it finds none.

    The best few paths that end on each qubit are kept. If all of them run into dead ends, the
    search is repeated with more.
    """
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
    """Extend each path by one qubit in every possible way, and keep the best."""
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
