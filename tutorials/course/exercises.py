"""The test of each exercise. It yields a hint for whatever is wrong with an answer.

A test puts the answer to work, and looks at what happens. So this file holds no solutions.
"""

import functools
from collections.abc import Callable, Iterator

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import IGate, PhaseGate
from qiskit.primitives import StatevectorSampler
from qiskit_aer.noise import amplitude_damping_error, pauli_error
from scipy.stats import norm

from course import forms
from qiskit_optdetect import (
    POVM,
    ChannelDiscrimination,
    DiscriminationResult,
    Ensemble,
    OptimalDiscrimination,
    append_measurement,
    library,
    strategies,
)

Hints = Iterator[str]
EXERCISES: dict[str, Callable[[object], Hints]] = {}
PHOTONS = Ensemble({"H": "0", "D": "+"})
TWO_DECIMALS = 0.006  # A number may be off by this, so that it can be rounded to two decimals.


def exercise(test: Callable[[object], Hints]) -> Callable[[object], Hints]:
    """Register a test under the name of the variable that it is for."""
    EXERCISES[test.__name__] = test
    return test


def solve(states: object, priors: object = None, strategy: object = None) -> DiscriminationResult:
    return OptimalDiscrimination(states, priors, strategy=strategy).solve()


def ry_circuit(angle: float) -> QuantumCircuit:
    circuit = QuantumCircuit(1)
    circuit.ry(angle, 0)
    return circuit


def least_copies(
    states: Ensemble, answer: object, max_error: float, too_few: str, too_many: str
) -> Hints:
    """Test that `answer` is the least number of copies with an error below `max_error`."""
    count = forms.as_count(answer)
    error = solve(states.copies(count)).error_probability
    if error >= max_error:
        yield f"The error is still {error:.3g}. {too_few}"
    if count > 1 and solve(states.copies(count - 1)).error_probability < max_error:
        yield f"Fewer copies are enough. {too_many}"


def least_probability(
    is_enough: Callable[[float], bool], answer: object, too_low: str, too_high: str
) -> Hints:
    """Test that `answer` is the least value from 0 to 1 that `is_enough`, to two decimals."""
    value = forms.as_probability(answer)
    if not is_enough(min(value + TWO_DECIMALS, 1)):
        yield too_low
    if is_enough(max(value - TWO_DECIMALS, 0)):
        yield too_high


# 1. Two states


@exercise
def skewed_circuit(answer: object) -> Hints:
    circuit = forms.as_circuit(answer, 1)
    gates = [item for item in circuit.data if item.name != "barrier"]
    if [item.name for item in gates] != ["ry", "measure"]:
        yield "Use one ry, and then a measurement."
    skewed = solve(PHOTONS, [0.9, 0.1])

    def is_best(angle: float, result: DiscriminationResult = skewed) -> bool:
        measured = ry_circuit(angle).measure_all(inplace=False)
        return result.evaluate(measured, tol=1e-4).is_optimal

    angle = float(gates[0].params[0])
    # Whole turns can make a wrong angle or its repair right by chance, so they come first.
    if is_best(np.radians(angle)) and abs(angle) > np.pi:
        yield "That is in degrees, and ry takes radians."
    if abs(angle) > 2 * np.pi:
        yield "That is more than a full turn. Give an angle between −π and π, in radians."
    if is_best(angle):
        return
    repairs = [
        (-angle, "The sign is wrong. The circuit has to turn the eigenvector back onto z."),
        (2 * angle, "That is half the angle. ry takes the Bloch angle, not the one between kets."),
        (angle / 2, "That is twice the angle. ry takes the Bloch angle itself."),
        (angle - np.copysign(np.pi, angle), "The outcomes are swapped: the bit 0 now means D."),
    ]
    yield from (hint for new, hint in repairs if abs(new) < 2 * np.pi and is_best(new))
    if is_best(angle, solve(PHOTONS)):
        yield "That is the angle for equal priors. Put the new priors into Δ."
    yield f"It is {skewed.evaluate(circuit).shortfall:.2g} short. Turn the eigenvector of Δ onto z."


@exercise
def fewest_copies(answer: object) -> Hints:
    too_few = "What does each further copy do to c²?"
    yield from least_copies(
        PHOTONS, answer, 1e-3, too_few, "Expand Helstrom's formula for small c."
    )


@exercise
def noisy_povm(answer: object) -> Hints:
    povm = forms.as_qubit_povm(answer, 2)
    arrived = PHOTONS.evolve(pauli_error([("I", 0.75), ("Z", 0.25)]))
    score = solve(arrived).evaluate(povm, tol=1e-4)
    if score.is_optimal:
        return
    if solve(PHOTONS).evaluate(povm, tol=1e-4).is_optimal:
        yield "That is the best measurement without noise. This noise shortens D, but not H."
    if score.success_probability < 0.5:
        yield "It is wrong more often than right. The element for H comes first."
    yield f"It is {score.shortfall:.2g} short. The answers lie along the difference of the vectors."


# 2. The paper


@exercise
def my_povm(answer: object) -> Hints:
    score = solve(library.paper_example()).evaluate(forms.as_qubit_povm(answer, 3), tol=1e-4)
    if score.confusion_matrix[:, 0].max() > 1e-3:
        yield "The first element, for A, should be zero."
    if score.confusion_matrix[1, 1] < score.confusion_matrix[2, 1] - 1e-3:
        yield "B and C are swapped. B gets the positive part of p_B ρ_B − p_C ρ_C."
    if not score.is_optimal:
        yield f"It is {score.shortfall:.2g} short. Did you weight both states with their priors?"


@exercise
def threshold(answer: object) -> Hints:
    def answers_a(prior: float) -> bool:
        priors = [prior, 2 * (1 - prior) / 3, (1 - prior) / 3]
        return solve(library.paper_example(), priors).povm.ranks[0] > 0

    too_low = "At that prior A is still never answered. X shrinks as the other priors do."
    too_high = "A is worth answering at a lower prior already."
    yield from least_probability(answers_a, answer, too_low, too_high)


@exercise
def ceiling(answer: object) -> Hints:
    bound = forms.as_function(answer, "ceiling(m, d)")
    for m, d in [(3, 2), (8, 4), (7, 2), (5, 4), (10, 3)]:
        # These states are spread so evenly that they reach the ceiling.
        best = solve(library.symmetric(m, np.ones(d))).success_probability
        if not np.isclose(bound(m, d), best):
            yield f"For m = {m} and d = {d} it gives {bound(m, d):.3g}. What is the trace of X?"


# 3. Naimark and the trine


@exercise
def tetrahedron_povm(answer: object) -> Hints:
    best = solve(library.tetrahedron())
    score = best.evaluate(forms.as_qubit_povm(answer, 4), tol=1e-3)
    if score.is_optimal:
        return
    if np.allclose(score.confusion_matrix.max(axis=1), best.success_probability, atol=0.01):
        yield "The elements are right, but not in the order of the states."
    yield f"It is {score.shortfall:.2g} short. Try a multiple of each state."


@exercise
def bb84_circuit(answer: object) -> Hints:
    circuit, best = forms.as_circuit(answer, 1), solve(library.bb84())
    # Each bit may stand for any of the four states.
    tables = [[zero, one] for zero in range(4) for one in range(4)]
    shortfall = min(best.evaluate(circuit, table).shortfall for table in tables)
    if shortfall > 1e-3:
        yield f"It is {shortfall:.2g} short. Measure in a basis that holds two of the states."


@exercise
def never_povm(answer: object) -> Hints:
    chances = forms.as_qubit_povm(answer, 3).probabilities(library.trine()).diagonal()
    for k, chance in enumerate(chances):
        if chance > 1e-3:
            yield f"P({k}|{k}) is {chance:.2g}, not 0. Which ket is orthogonal to that state?"


# 4. Never or seldom wrong


@exercise
def skewed_povm(answer: object) -> Hints:
    best = solve(PHOTONS, [0.2, 0.8], "unambiguous")
    score = best.evaluate(forms.as_qubit_povm(answer, 3), tol=3e-3)
    if not score.feasible:
        yield "It is sometimes wrong. The order is H, D, inconclusive; which ket rules H out?"
    if score.confusion_matrix[0, 0] > 0.01:
        yield f"It is never wrong, but {score.shortfall:.2g} short. Does it pay to look for H?"
    if not score.is_optimal:
        yield "It rightly gives up on H. How much weight can the element for D then have?"


@exercise
def least_overlap(answer: object) -> Hints:
    def eve_errs(overlap: float) -> bool:
        states = [[1, 0], [overlap, np.sqrt(1 - overlap**2)]]
        transmission = 0.1
        attack = solve(states, strategy=strategies.FixedInconclusive(1 - transmission))
        return attack.error_probability > 1e-7

    too_low = "At that overlap Eve can still hide. How often is her answer certain?"
    too_high = "A smaller overlap already forces errors. Give c itself, not its root."
    yield from least_probability(eve_errs, answer, too_low, too_high)


@exercise
def best_confidence(answer: object) -> Hints:
    value = forms.as_probability(answer)
    best = solve(library.trine(), strategy="maximum-confidence").confidences[0]
    if abs(value - best) > TWO_DECIMALS:
        way = "high" if value > best else "low"
        yield f"That is too {way}. Divide p_k Tr(ρ_k Π) by the chance of that answer, and choose Π."


# 5. An optical receiver


@exercise
def photons_needed(answer: object) -> Hints:
    pair = forms.as_numbers(answer, (2,), "two numbers of photons, with the heterodyne one first")
    errors = {
        "heterodyne": lambda amplitude: 1 - norm.cdf(amplitude) ** 2,
        "best": lambda amplitude: solve(library.psk(4, amplitude)).error_probability,
    }
    if not 0 < pair.min() <= pair.max() <= 30:
        yield "Both receivers need some light, but neither needs as many as 30 photons."
    if pair[0] < pair[1]:
        yield "The heterodyne receiver comes first, and it needs more light."
    if np.isclose(errors["heterodyne"](pair[0]), 1e-3, rtol=0.5):
        yield "Those are the amplitudes α. The photons are α²."
    for (receiver, error), photons in zip(errors.items(), pair):
        if not error(np.sqrt(1.05 * photons)) <= 1e-3 <= error(np.sqrt(0.95 * photons)):
            yield f"The {receiver} receiver's error is then {error(np.sqrt(photons)):.2g}."


@exercise
def kennedy_error(answer: object) -> Hints:
    error = forms.as_function(answer, "kennedy_error(alpha)")
    for alpha in (0.2, 0.5, 1.0, 1.5):
        pulses = library.coherent([0, 2 * alpha])
        no_photon = np.diag(np.arange(pulses.dim) == 0).astype(float)
        receiver = POVM([no_photon, np.eye(pulses.dim) - no_photon])
        true_error = 1 - solve(pulses).evaluate(receiver).success_probability
        if not np.isclose(error(alpha), true_error, rtol=1e-3, atol=0):
            yield (
                f"For α = {alpha} it gives {error(alpha):.3g}. How often is |2α> sent, and how "
                "often does it then hold no photon?"
            )


@exercise
def neglected(answer: object) -> Hints:
    faint = solve(library.qam(16, 0.7))
    labels = forms.as_labels(answer, 4, faint.povm.labels)
    worst = {faint.povm.labels[i] for i in faint.confusion_matrix.diagonal().argsort()[:4]}
    if labels != worst:
        yield f"{len(labels & worst)} of them are right. Which symbols have the most neighbours?"


# 6. In your program


@exercise
def shares(answer: object) -> Hints:
    values = forms.as_numbers(answer, (3,), "three numbers, for A, B and C")
    pair = QuantumCircuit(2, 1)
    pair.h(0)
    pair.cx(0, 1)
    trine = append_measurement(pair, solve(library.trine()), [1])
    pair.measure(0, 0)
    data = StatevectorSampler(seed=1).run([pair], shots=15_000).result()[0]
    outcomes, is_zero = trine.shots(data), data.data.c.bitcount() == 0
    for outcome, (name, value) in enumerate(zip("ABC", values)):
        observed = is_zero[outcomes == outcome].mean()
        if abs(value - observed) > 0.04:
            yield f"After {name} the counts disagree with {value:.2g}. What is the partner's state?"


@exercise
def break_even(answer: object) -> Hints:
    error, trine = forms.as_probability(answer), solve(library.trine())
    basis = trine.to_circuit(max_two_qubit_gates=0).metadata["success_probability"]
    # In the rough model, a gate that fails leaves a random guess among the three states.
    noisy = (1 - error) * trine.success_probability + error / 3
    if abs(noisy - basis) > 2e-3:
        yield f"At that error the exact circuit has {noisy:.4f}, and the best basis {basis:.4f}."


@functools.cache
def eight_states() -> DiscriminationResult:
    """A result remembers its search for circuits, so a second check is quick."""
    return solve(library.random_ensemble(8, 8, seed=1))


@exercise
def frugal(answer: object) -> Hints:
    circuit = forms.as_any_circuit(answer)
    if circuit.num_qubits < 3:
        yield "The eight states are on three qubits, so the circuit needs at least three."
    eight = eight_states()
    allowed = 0.1 * eight.success_probability
    if eight.evaluate(circuit).shortfall > allowed:
        yield "It keeps less than 90% of the optimum. Allow more gates."
    fewer = eight.to_circuit(max_two_qubit_gates=max(circuit.num_nonlocal_gates() - 1, 0))
    if eight.evaluate(fewer).shortfall <= allowed:
        yield "A circuit with fewer gates also keeps 90%."


# 7. Many copies


@exercise
def enough(answer: object) -> Hints:
    pair = Ensemble([ry_circuit(-0.1), ry_circuit(0.1)])
    too_few = "Put the overlap of n copies into Helstrom's formula, and round n up."
    yield from least_copies(pair, answer, 0.01, too_few, "They are measured together.")


@exercise
def parity_circuit(answer: object) -> Hints:
    circuit = forms.as_circuit(answer, 3)
    if circuit.num_nonlocal_gates():
        yield "It has a gate on several qubits, and should need none."
    ghz = Ensemble(["|000> + |111>", "|000> - |111>"], normalize=True)
    score = solve(ghz).evaluate(circuit, [value.bit_count() % 2 for value in range(8)])
    if score.success_probability < 1e-3:
        yield "The parity tells the states apart, but the wrong way round. Even means plus."
    if score.shortfall > 1e-4:
        yield (
            f"It succeeds with {score.success_probability:.2f}. Of which product of Pauli "
            "matrices are both states eigenstates? Even parity means the plus sign."
        )


@exercise
def memory(answer: object) -> Hints:
    sizes = forms.as_numbers(answer, (2,), "two numbers of qubits, for 100 and for 1,000 copies")
    five = Ensemble([ry_circuit(0.1 * k) for k in range(5)])
    for size, copies in zip(sizes, (100, 1000)):
        if size != (five.copies(copies).dim - 1).bit_length():
            yield f"For {copies} copies it is not {size:g}. What can five states span at most?"


# 8. Which gate?


@exercise
def x_or_h(answer: object) -> Hints:
    value = forms.as_probability(answer)
    best = ChannelDiscrimination(["X", "H"]).solve().success_probability
    if abs(value - best) <= TWO_DECIMALS:
        return
    doubled = np.sin(2 * np.arcsin(2 * value - 1))
    if 0.5 < value < best and abs((1 + doubled) / 2 - best) < 2 * TWO_DECIMALS:
        yield "The arc was halved twice. It runs from one eigenvalue to the other."
    way = "high" if value > best else "low"
    yield f"That is too {way}. Take the arc between the two eigenvalues, and halve it."


@exercise
def decay_probe(answer: object) -> Hints:
    probe = forms.as_numbers(answer, (2,), "the two amplitudes of one qubit", kinds="iufc")
    length = np.linalg.norm(probe)
    if abs(length - 1) > 0.02:
        yield f"Its length is {length:.3g}. The amplitudes of a state have the length 1."
    channels = [IGate(), amplitude_damping_error(0.3)]
    reached = ChannelDiscrimination(channels, probe=probe / length).solve().success_probability
    if reached < ChannelDiscrimination(channels).solve().success_probability - 1e-4:
        yield f"It succeeds with {reached:.4f}, and another does better. Which state decays most?"


@exercise
def uses_for_certainty(answer: object) -> Hints:
    def is_certain(uses: int) -> bool:
        problem = ChannelDiscrimination([IGate(), PhaseGate(np.pi / 7)], uses=uses, adaptive=True)
        return problem.solve().error_probability < 1e-8

    uses = forms.as_count(answer)
    if not is_certain(uses):
        yield "Errors remain. Each use adds to the arc. How long must the arc be for certainty?"
    if is_certain(uses - 1):
        yield "Fewer uses are enough. The arc does not have to go all the way round."


# 9. Other questions


@exercise
def local_circuit(answer: object) -> Hints:
    circuit = forms.as_circuit(answer, 2)
    if circuit.num_nonlocal_gates():
        yield "It has a two-qubit gate, but Alice and Bob are far apart."
    score = solve(library.bell(), strategy=strategies.MinimumError(ppt=[0])).evaluate(circuit)
    if not score.is_optimal:
        yield f"It succeeds with {score.success_probability:.2f}. Which states give equal bits?"


@exercise
def costs(answer: object) -> Hints:
    wanted = "a row for each of the three states, and a column for each of the two answers"
    matrix = forms.as_numbers(answer, (3, 2), wanted, kinds="biuf")
    for row, state in zip(matrix, ["0", "+", "1"]):
        for cost, reply in zip(row, ["no", "yes"]):
            is_mistake = (reply == "yes") != (state == "1")
            if cost != is_mistake:
                yield f"For |{state}>, the answer {reply!r} costs {cost}. Is that a mistake?"


@exercise
def excluding_povm(answer: object) -> Hints:
    best = solve(["0", "1", "+"], strategy="exclusion")
    score = best.evaluate(forms.as_qubit_povm(answer, 3), tol=1e-3)
    if score.confusion_matrix.diagonal()[:2].min() > 0.99:
        yield "That names the state. Element j has to be one that state j never gives."
    if not score.is_optimal:
        yield f"It is wrong with the probability {score.shortfall:.2g}. Must every answer occur?"


# 10. Two distant parties


@exercise
def shared_basis(answer: object) -> Hints:
    povm = forms.as_qubit_povm(answer)
    plus, minus, _, _ = povm.tensor(povm).probabilities(library.bell())
    if np.allclose(plus, minus, atol=1e-3):
        yield "Both states give the same results. They differ by a phase, which this cannot see."
    if np.minimum(plus, minus).sum() > 1e-3:
        yield "Some pair of results can come from both states. Try a basis on the equator."


@exercise
def silent(answer: object) -> Hints:
    value, one = forms.as_probability(answer), solve(library.trine())
    right = one.success_probability
    if abs(value - right**2) < TWO_DECIMALS:
        yield "That is the chance that both are right. They also win some disagreements."
    if abs(value - (1 - (1 - right) ** 2)) < TWO_DECIMALS:
        yield "That is the chance that at least one is right. But they do not know which one."
    both = one.povm.tensor(one.povm).probabilities(library.trine().copies(2))
    if abs(value - both.max(axis=0).sum() / 3) > TWO_DECIMALS:
        yield "Count the cases where both are right, and half of those where only one is."


@exercise
def awkward(answer: object) -> Hints:
    states = forms.as_states(answer, 4, 4, "a list of four states of two qubits, such as '0+'")
    if solve(states).success_probability < 0.999:
        yield "The four states should be orthogonal."
    one, zero = (
        solve(states, strategy=strategies.OneWayLOCC([first])).success_probability
        for first in (1, 0)
    )
    if zero > 0.999 > one:
        yield "It is the other way round. In a label, qubit 0 is the letter on the right."
    if zero > 0.999:
        yield "Either order works. Let the basis of qubit 0 depend on the value of qubit 1."
    if one < 0.999:
        yield "Neither order works. Start from a fixed basis for qubit 1."
