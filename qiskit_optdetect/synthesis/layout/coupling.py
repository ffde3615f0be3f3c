"""Which qubits may share a gate, and swaps for a circuit that needs other pairs.

An *edge* is such a pair, with the lower qubit first. Where `Edges | None` stands, None means that
every pair is an edge.
"""

from collections.abc import Iterable, Sequence
from itertools import combinations, pairwise
from typing import TypeAlias

from qiskit import QuantumCircuit, transpile
from qiskit.transpiler import CouplingMap
from qiskit.transpiler.passes.routing.algorithms import ApproximateTokenSwapper

from qiskit_optdetect.core.limits import whole_number
from qiskit_optdetect.core.simulation import flattened, steps
from qiskit_optdetect.exceptions import InvalidInputError

Edge: TypeAlias = tuple[int, int]
Edges: TypeAlias = tuple[Edge, ...]
Coupling: TypeAlias = CouplingMap | Iterable[Sequence[int]] | None
"""What users pass as `coupling_map`."""


def line_edges(width: int) -> Edges:
    return tuple(pairwise(range(width)))


def all_edges(width: int) -> Edges:
    return tuple(combinations(range(width), 2))


def among(edges: Edges, width: int) -> Edges:
    """The edges between qubits 0 to `width` − 1."""
    return tuple(edge for edge in edges if max(edge) < width)


def is_connected(edges: Edges, width: int) -> bool:
    """Whether the edges among qubits 0 to `width` − 1 join them all."""
    graph = CouplingMap(among(edges, width))
    return width == 1 or (graph.size() == width and graph.is_connected())


def used_edges(circuit: QuantumCircuit) -> set[tuple[int, ...]]:
    """The qubits of each gate that has several."""
    return {tuple(sorted(step.qubits)) for step in flattened(steps(circuit)) if step.qubits[1:]}


def checked_edges(coupling_map: Iterable[Sequence[int]], width: int) -> Edges:
    """The edges that a user's `coupling_map` has among the first `width` qubits."""
    try:
        pairs = {
            (whole_number(min(a, b), "A qubit of coupling_map", 0), int(max(a, b)))
            for a, b in coupling_map
        }
    except (TypeError, ValueError) as error:
        raise InvalidInputError(
            f"coupling_map is not a CouplingMap or a list of pairs of qubit indices: {error}"
        ) from error
    return tuple(sorted((a, b) for a, b in pairs if a < b < width))


def routed(
    circuit: QuantumCircuit, edges: Edges | None, *, in_place: bool = False
) -> QuantumCircuit:
    """`circuit` with swaps added. Its measurements follow the qubits, so its decoder still holds.

    With `in_place`, further swaps bring each qubit back to where it started.
    """
    if edges is None or used_edges(circuit) <= set(edges):
        return circuit
    graph = CouplingMap([*edges, *(edge[::-1] for edge in edges)])
    swapped = transpile(
        circuit,
        coupling_map=graph,
        basis_gates=["u", "cx", "measure", "reset", "delay", "if_else"],
        initial_layout=list(range(circuit.num_qubits)),
        optimization_level=1,
        seed_transpiler=0,
        qubits_initially_zero=False,
    )
    result = circuit.copy_empty_like().compose(swapped)
    if in_place:
        homes = {end: home for home, end in enumerate(swapped.layout.final_index_layout())}
        for edge in ApproximateTokenSwapper(graph.graph.to_undirected(), seed=0).map(homes):
            result.swap(*edge)
    return result
