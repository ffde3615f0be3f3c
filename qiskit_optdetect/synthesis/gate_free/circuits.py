"""Circuits of one-qubit gates: the readout of product states, and what it gives."""

import numpy as np
from qiskit import QuantumCircuit

from qiskit_optdetect.core import independent_bits, simulation
from qiskit_optdetect.core.linalg import PAULIS, Array, dagger
from qiskit_optdetect.solvers.solved import Solved
from qiskit_optdetect.strategies.scoring import Form, Scoring
from qiskit_optdetect.synthesis.decoding import reading
from qiskit_optdetect.synthesis.decoding.decoders import Decoder, LikelihoodDecoder, MixedDecoder
from qiskit_optdetect.synthesis.gate_free import axes, prediction
from qiskit_optdetect.synthesis.gates import empty_circuit
from qiskit_optdetect.synthesis.record import Confusion, MeasurementCircuit

_EFFORTS = (0, 0.4, 0.6)  # The effort of each round in a search under constraints.
_PRICING_TERMS = 2**15
_READING_TERMS = 2**17


def readout(solved: Solved, marginals: Array, flips: Array | None = None) -> MeasurementCircuit:
    """Read each qubit along its own axis. Under constraints, `best_decoder` has to follow.

    Args:
        marginals: The density matrices, as states by qubits by 2 by 2.
        flips: The chance that 0 is read as 1, and 1 as 0, as qubits by 2. None if it never is.
    """
    bloch, scoring = bloch_vectors(marginals), solved.scoring
    size = len(bloch)
    if flips is None:
        flips = np.zeros((size, 2))
    if scoring.form is Form.UNCONSTRAINED:
        gains = scoring.gains.table
        best = axes.best_axes(bloch, gains, flips)
    else:
        best, gains = _axes_under_constraints(scoring, bloch, flips)
    circuit = empty_circuit(size, size, size)
    for qubit, (x, y, z) in enumerate(best):
        # Undoes the rotation from Z to that axis.
        circuit.u(-np.arctan2(np.hypot(x, y), z), 0, -np.arctan2(y, x), qubit)
    circuit.measure(range(size), range(size))
    decoder = LikelihoodDecoder(_likelihoods(axes.chances_of_one(bloch, best, flips)), gains)
    return MeasurementCircuit(circuit, decoder, size, "budget", exact=False, family="gate-free")


def _axes_under_constraints(scoring: Scoring, bloch: Array, flips: Array) -> tuple[Array, Array]:
    """The best axes under constraints, and the gains of the best rule for them.

    Some axes give prices for the constraints, and those prices give better axes. The solver's own
    prices are no good start, because a collective measurement errs far less often.
    """
    gains, found = np.eye(bloch.shape[1]), []
    for effort in _EFFORTS:
        tried = axes.best_axes(bloch, gains, flips, effort)
        probabilities, _ = _sample(axes.chances_of_one(bloch, tried, flips), _PRICING_TERMS)
        options, merit = reading.promising_gains(scoring, probabilities)
        gains = options[-1]
        found.append((merit, tried, gains))
    return max(found, key=lambda each: each[0])[1:]


def promising_rules(scoring: Scoring, chances: Array) -> list[LikelihoodDecoder]:
    """Rules to mix, for bits that are 1 with those `chances`. The most promising comes first."""
    likelihoods = _likelihoods(chances)
    if scoring.form is Form.UNCONSTRAINED:
        return [LikelihoodDecoder(likelihoods, scoring.gains.table)]
    options, _ = reading.promising_gains(scoring, _sample(chances, _READING_TERMS)[0])
    return [LikelihoodDecoder(likelihoods, gains) for gains in options[::-1]]


def best_decoder(solved: Solved, chances: Array) -> tuple[Decoder, Confusion]:
    """The best decoder for bits that are 1 with those `chances`, and its confusion matrix."""
    scoring, rules = solved.scoring, promising_rules(solved.scoring, chances)
    matrices, draws = prediction.confusions(chances, rules, solved.source.priors)
    margins = np.zeros((len(scoring.constraints), len(rules)))
    if draws is not None and scoring.constraints:
        # A bound has to hold for the true figure too, from which the drawn one differs a little.
        probabilities, own_draws = _sample(chances, _PRICING_TERMS)
        for row, constraint in zip(margins, scoring.constraints):
            for index, rule in enumerate(() if constraint.exact else rules):
                terms = (probabilities * constraint.weights.T[rule.answers(probabilities)]).sum(1)
                row[index] = prediction.SIGMAS * np.sqrt(terms @ terms * own_draws / draws)
    decoder, shares, _ = reading.best_mixture(scoring, rules, matrices, margins)
    if draws is not None and not shares[0]:
        # The first rule decides how many patterns are drawn for a prediction. It is kept with the
        # chance 0, so that `verify` later makes the same draws.
        used = np.flatnonzero(shares)
        decoder = MixedDecoder(tuple(rules[i] for i in (0, *used)), shares[[0, *used]])
    return decoder, Confusion(np.tensordot(shares, matrices, 1), draws)


def _sample(chances: Array, most: int) -> tuple[Array, float]:
    """The probability of each pattern for each state, and the number of draws for each state.

    If there are more than `most` patterns, only that many are drawn.
    """
    members, groups = independent_bits.alike(chances)
    count = chances.shape[1]
    bits = independent_bits.Groups(chances[members], np.bincount(groups))
    terms = bits.terms(most, np.full(count, 1 / count), np.random.default_rng(1))
    return terms.probabilities, most / count


def _likelihoods(chances: Array) -> Array:
    members, groups = independent_bits.alike(chances)
    # Copies get the very same numbers, so that a tie between their counts is one in the decoder.
    ones = independent_bits.uncertain(chances[members][groups])
    return np.stack([1 - ones, ones], axis=-1)


def bloch_vectors(marginals: Array) -> Array:
    """The Bloch vectors of `marginals`, as qubits by states by 3."""
    vectors: Array = np.einsum("iqab,xba->qix", marginals, PAULIS).real
    return vectors


def chances_of_one(circuit: QuantumCircuit, marginals: Array) -> Array | None:
    """The chance of a 1, as bits by states. None unless each qubit q is read alone into bit q."""
    sequence, final = simulation.final_measurements(simulation.steps(circuit))
    own_bits = {qubit: qubit for qubit in range(marginals.shape[1])}
    if final != own_bits or not circuit.num_qubits == circuit.num_clbits == len(own_bits):
        return None
    unitaries = np.tile(np.eye(2, dtype=complex), (circuit.num_qubits, 1, 1))
    for operation, qubits, _ in sequence:
        if len(qubits) > 1 or not hasattr(operation, "to_matrix"):
            return None
        unitaries[qubits[0]] = operation.to_matrix() @ unitaries[qubits[0]]
    ones: Array = (unitaries @ marginals @ dagger(unitaries))[..., 1, 1].real
    return ones.T.clip(0, 1)
