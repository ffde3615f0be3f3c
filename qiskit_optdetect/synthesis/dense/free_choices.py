"""Use what an exact circuit leaves free to the advantage of a device.

Without noise it does not matter which pattern stands for which answer, nor what a pattern means
that never occurs. A device misreads 1 more often than 0, and one qubit more often than another. So
each equally short circuit is scored under `RoughNoise`, with every choice of bits to invert.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import permutations
from typing import NamedTuple

import numpy as np

from qiskit_optdetect.core import simulation, tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.linalg import Array, dagger, row_weights
from qiskit_optdetect.solvers.solved import Solved
from qiskit_optdetect.strategies.subspaces import Kernels
from qiskit_optdetect.synthesis.decoding.decoders import TableDecoder
from qiskit_optdetect.synthesis.decoding.reading import RoughNoise
from qiskit_optdetect.synthesis.exact import one_cx
from qiskit_optdetect.synthesis.exact.analytic import analytic
from qiskit_optdetect.synthesis.gates import Gates
from qiskit_optdetect.synthesis.readable.tidy import with_inverted_bits
from qiskit_optdetect.synthesis.record import MeasurementCircuit
from qiskit_optdetect.synthesis.specification import Specification

MAX_QUBITS = 6  # A wider circuit's errors come from its gates, whatever its patterns mean.
# The two misreadings of a qubit are moved this far towards their mean, because twirling and Aer's
# model of a device make them equal. A choice should not be poor in that case.
_EVENING = 0.25
_TIE_BREAK = 1e-3  # The weight of the strategy's gains, if the fewest errors come first.


class _Choice(NamedTuple):
    gain: float
    #: A mask of the bits to invert, and the table after that.
    inverted: int
    table: Array


def best_on_device(
    solved: Solved, spec: Specification, record: MeasurementCircuit, noise: RoughNoise
) -> MeasurementCircuit:
    """The best circuit that is as short as `record`, which stays unless there is a clear gain."""
    chances = np.array(noise.flips)
    evened = chances + _EVENING * (chances[:, ::-1] - chances) / 2
    noise = replace(noise, flips=tuple(map(tuple, evened.tolist())))
    circuit, count = record.circuit, record.two_qubit_gates
    _, bit_of = simulation.final_measurements(simulation.steps(circuit))
    flips = [(0.0, 0.0)] * circuit.num_clbits
    for qubit, bit in bit_of.items():
        flips[bit] = noise.flips[qubit]
    rows, patterns = simulation.amplitudes(circuit, spec.inputs)
    blur = replace(noise, flips=tuple(flips)).blur(circuit.num_clbits, count)
    best = _best_choice(solved, rows, patterns, record.rule.full_table(), blur)

    for gates, table in _with_other_tables(spec, count) if circuit.num_qubits == 2 else ():
        rows = gates.applied(spec.embedded_inputs())
        choice = _best_choice(solved, rows, np.arange(4), table, noise.blur(2, count))
        if choice.gain > best.gain + tolerances.WORTH_A_COIN / 10 and gates.count == count:
            actual = Factors.from_rows(rows, table, len(spec.povm))
            if simulation.deviation(actual, spec.povm) <= tolerances.FIT:
                best, circuit = choice, gates.measured(spec.num_system_qubits, 2)
    if best.inverted or circuit is not record.circuit:
        circuit = with_inverted_bits(circuit, best.inverted)
    return replace(
        record, circuit=circuit, decoder=TableDecoder(best.table, len(spec.povm))
    ).signed()


def _with_other_tables(spec: Specification, count: int) -> Iterator[tuple[Gates, Array]]:
    """Guesses for two qubits. With two gates or more, the patterns can be put in any order."""
    if count == 1 and spec.inputs.shape == (2, 2):
        yield from one_cx.guesses(spec.povm.with_rows(spec.povm.rows @ dagger(spec.inputs)))
    elif count > 1:
        first, *others = spec.roomy_table().tolist()
        for order in sorted(set(permutations(others))):
            yield analytic(replace(spec, table=np.array([first, *order])), None)


def _best_choice(
    solved: Solved, rows: Array, patterns: Array, table: Array, blur: Array
) -> _Choice:
    """The best bits to invert, and the best answers for the spare patterns.

    `rows` are the circuit's, on the span of the states, and each ends in its entry of `patterns`.
    """
    states, values, gains = solved.states_on_span, np.arange(len(table)), _gains(solved)
    is_spare = np.bincount(patterns, row_weights(rows), len(table)) <= tolerances.SPECTRUM
    ideal = states.totals(np.abs(states.rows @ dagger(rows)) ** 2 @ np.eye(len(table))[patterns]).T
    # The first axis is the mask of the inverted bits.
    before = values[:, None] ^ values
    payoffs = blur @ (ideal @ gains)[before]
    tables = np.where(is_spare[before], payoffs.argmax(axis=2), table[before])
    totals = np.take_along_axis(payoffs, tables[..., None], axis=2).sum(axis=(1, 2))
    inverted = int(np.argmax(totals >= totals.max() - tolerances.WORTH_A_COIN / 10))
    return _Choice(float(totals[inverted]), inverted, tables[inverted])


def _gains(solved: Solved) -> Array:
    """What each answer is worth on a device. A strategy with supports wants the fewest errors."""
    scoring = solved.scoring
    gains = scoring.lagrangian(solved.solution.prices) / scoring.scale
    if scoring.supports is None:
        return gains
    errors = scoring.weights("error", solved.source.priors)
    if isinstance(scoring.supports, Kernels):
        errors = solved.source.priors[:, None] * scoring.supports.forbidden
    return _TIE_BREAK * gains - errors
