"""Reorder and split a circuit's steps, so that a wide circuit has few qubits in play at once.

A qubit is *in play* from its first step to its last.
"""

import heapq
from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
import scipy

from qiskit_optdetect.core.simulation import Conditional, Step


def bits_of(step: Step) -> set[int]:
    """The classical bits that a step writes or reads."""
    test = step.operation
    if not isinstance(test, Conditional):
        return {step.bit} if step.bit >= 0 else set()
    bits = {bit for bit in range(test.mask.bit_length()) if test.mask >> bit & 1}
    for inner in test.then + test.otherwise:
        bits |= bits_of(inner)
    return bits


def along_qubits(sequence: list[Step], qubits: Sequence[int]) -> list[Step]:
    """Reorder the steps so that each next one of `qubits` comes into play as late as it can.

    Any other qubits count as the last.
    """
    places = {qubit: place for place, qubit in enumerate(qubits)}
    followers = defaultdict(list)
    waiting_for = [0] * len(sequence)
    for earlier, later in _dependencies(sequence):
        followers[earlier].append(later)
        waiting_for[later] += 1

    def priority(time: int) -> tuple[int, int]:
        known = [places[qubit] for qubit in sequence[time].qubits if qubit in places]
        return max(known, default=len(places) - 1), time

    ordered = []
    ready = sorted(priority(time) for time, count in enumerate(waiting_for) if not count)
    while ready:
        _, time = heapq.heappop(ready)
        ordered.append(sequence[time])
        for follower in followers[time]:
            waiting_for[follower] -= 1
            if not waiting_for[follower]:
                heapq.heappush(ready, priority(follower))
    return ordered


def independent_parts(sequence: list[Step]) -> list[list[Step]]:
    """The steps, in lists that share no qubit and no bit. Parts that write no bit are left out."""
    pairs = np.array(_dependencies(sequence), int).reshape(-1, 2)
    graph = scipy.sparse.coo_array(
        (np.ones(len(pairs)), tuple(pairs.T)), shape=(len(sequence),) * 2
    )
    count, labels = scipy.sparse.csgraph.connected_components(graph, directed=False)
    parts: list[list[Step]] = [[] for _ in range(count)]
    for step, label in zip(sequence, labels):
        parts[label].append(step)
    return [part for part in parts if any(map(bits_of, part))]


def _dependencies(sequence: list[Step]) -> list[tuple[int, int]]:
    """The positions of each two steps that follow one another on a qubit or a bit."""
    latest: dict[tuple[str, int], int] = {}
    pairs = []
    for time, step in enumerate(sequence):
        wires = [("qubit", qubit) for qubit in step.qubits]
        wires += [("bit", bit) for bit in bits_of(step)]
        pairs += [(earlier, time) for earlier in {latest[w] for w in wires if w in latest}]
        latest.update(dict.fromkeys(wires, time))
    return pairs


def last_steps(sequence: list[Step]) -> dict[int, int]:
    return {qubit: time for time, step in enumerate(sequence) for qubit in step.qubits}


def most_in_play(sequence: list[Step]) -> int:
    """The largest number of qubits that are in play at once."""
    last = last_steps(sequence)
    in_play: set[int] = set()
    most = 0
    for time, step in enumerate(sequence):
        in_play.update(step.qubits)
        most = max(most, len(in_play))
        in_play.difference_update(qubit for qubit in step.qubits if last[qubit] == time)
    return most


def renumbered(sequence: list[Step], place: Mapping[int, int]) -> list[Step]:
    result = []
    for operation, qubits, bit in sequence:
        if isinstance(operation, Conditional):
            then = renumbered(operation.then, place)
            otherwise = renumbered(operation.otherwise, place)
            operation = operation._replace(then=then, otherwise=otherwise)
        result.append(Step(operation, [place[qubit] for qubit in qubits], bit))
    return result
