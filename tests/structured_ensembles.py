"""The degenerate problems that physicists bring. Random states never have their ties and faces."""

import numpy as np
from qiskit.quantum_info import DensityMatrix, Kraus, random_density_matrix

from qiskit_optdetect import ChannelDiscrimination, OptimalDiscrimination, strategies
from tests.hard_ensembles import density, each_error_at_most, random_state


def bell_states(dim, powers):
    """The states (X^a Z^b ⊗ 1)|Φ⟩ of two qudits, for each (a, b)."""
    phases = np.exp(2j * np.pi * np.arange(dim) / dim)
    kets = [np.roll(np.diag(phases**b), a, axis=0).ravel() / np.sqrt(dim) for a, b in powers]
    return [DensityMatrix(density(ket), (dim, dim)) for ket in kets]


def one_too_many_bell_states(dim):
    return bell_states(dim, [*((a, 0) for a in range(dim)), (0, 1)])


def werner_states(dim, weights):
    """Each has that weight on the antisymmetric subspace."""
    identity = np.eye(dim**2)
    swap = identity.reshape(dim, dim, -1).swapaxes(0, 1).reshape(identity.shape)
    odd, even = ((identity + sign * swap) / (dim**2 + sign * dim) for sign in (-1, 1))
    return [DensityMatrix(weight * odd + (1 - weight) * even, (dim, dim)) for weight in weights]


def products(factors):
    kets = [np.kron(first, second) for first, second in factors]
    dims = len(factors[0][1]), len(factors[0][0])
    return [DensityMatrix(density(ket / np.linalg.norm(ket)), dims) for ket in kets]


def tiles():
    """An unextendible product basis of two qutrits."""
    zero, one, two = np.eye(3)
    pairs = [(zero, zero - one), (two, one - two), (zero - one, two), (one - two, zero)]
    return products([*pairs, (zero + one + two,) * 2])


def tiles_and_the_rest():
    """Their mixture, and the bound entangled state that is orthogonal to them."""
    projector = sum(state.data for state in tiles())
    return [DensityMatrix(each, (3, 3)) for each in (projector / 5, (np.eye(9) - projector) / 4)]


def shifts():
    """An unextendible product basis of three qubits."""
    return [DensityMatrix.from_label(label) for label in ("000", "1+-", "-1+", "+-1")]


def symmetric_states(count, rank):
    """The orbit of one state of two qubits under a cyclic group."""
    first = density(random_state(np.random.default_rng(count), 4, rank))
    turns = np.exp(2j * np.pi * np.outer(np.arange(count), np.arange(4)) / count)
    return [DensityMatrix(first * np.outer(turn, turn.conj())) for turn in turns]


def drawn_states(dim, rank, seeds):
    """Equal seeds give equal states."""
    return [random_density_matrix(dim, rank, seed=seed) for seed in seeds]


#: For each family, its ensembles as states and relative priors.
STATE_FAMILIES = {
    "Bell": [
        (bell_states(2, [(0, 0), (1, 0), (0, 1), (1, 1)]), [1, 1, 1, 1]),
        (bell_states(2, [(0, 0), (1, 1)]), [1, 2]),
        (one_too_many_bell_states(2), [1, 1, 1]),
        (one_too_many_bell_states(3), [4, 3, 2, 1]),
        (one_too_many_bell_states(4), [1] * 5),
    ],
    "Werner": [
        (werner_states(2, [0, 1]), [1, 1]),
        (werner_states(3, [0, 1]), [2, 1]),
        (werner_states(3, [0, 0.5, 1]), [1, 1, 1]),
    ],
    "product bases": [(tiles(), [1] * 5), (tiles_and_the_rest(), [1, 1]), (shifts(), [1, 2, 3, 4])],
    "symmetric": [(symmetric_states(*size), [1] * size[0]) for size in ((3, 1), (5, 1), (3, 2))],
    "duplicates": [
        (drawn_states(4, 1, [1, 1]), [1, 1]),
        (drawn_states(4, 1, [1, 1, 2]), [1, 1, 1]),
        (drawn_states(8, 2, [1, 2, 1, 3]), [3, 2, 1, 2]),
    ],
    "zero priors": [
        (drawn_states(4, 2, [1, 2]), [1, 0]),
        (drawn_states(4, 1, [1, 2, 3]), [0, 1, 2]),
        (drawn_states(16, 4, [0, 0, 1, 2]), [3, 3, 4, 0]),
    ],
}


def pauli_channel(*weights):
    paulis = np.array([np.eye(2), [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], np.diag([1, -1])])
    return Kraus([np.sqrt(weight) * pauli for weight, pauli in zip(weights, paulis) if weight])


def damping(rate):
    return Kraus([np.diag([1, np.sqrt(1 - rate)]), np.sqrt(rate) * np.eye(2, k=1)])


CHANNEL_FAMILIES = {
    "Pauli channels": [
        ([pauli_channel(0.9, 0.1), pauli_channel(0.8, 0, 0, 0.2)], [1, 1]),
        (["X", pauli_channel(0.1, 0.7, 0.1, 0.1)], [1, 2]),
        (["I", "I", pauli_channel(0.5, 0.25, 0.25)], [1, 1, 1]),
    ],
    "damping channels": [
        (["I", damping(0.5)], [1, 1]),
        ([damping(0.2), damping(1)], [2, 1]),
        (["I", damping(0.3), damping(0.6)], [1, 0, 1]),
    ],
}


def cross_qsd(priors, alpha=0.1, beta=0.1):
    """The recipe in docs/reference/strategies.md."""
    count = len(priors)
    sent, answer = np.eye(count), np.eye(count + 1)
    limits = []
    for i in range(count):
        limits.append((np.outer(sent[i], (1 - alpha) * (1 - answer[-1]) - answer[i]), 0))
        limits.append((np.outer(priors * (1 - beta - sent[i]), answer[i]), 0))
    gains = priors[:, None] * np.eye(count, count + 1)
    return strategies.Custom(gains, at_most=limits, inconclusive=True)


def _losses(priors):
    """Gains of at most 0, with a limit on each error."""
    limited = each_error_at_most(priors, 0.05)
    gains = np.array(limited.gains) - priors[:, None]
    return strategies.Custom(gains, at_most=limited.at_most, inconclusive=True)


def _costs(priors):
    count = len(priors)
    return strategies.BayesCost((1 - np.eye(count)) * np.arange(1, count + 1)[:, None])


STRATEGIES = {
    "MinimumError": lambda _: strategies.MinimumError(),
    "BayesCost": _costs,
    "Exclusion": lambda _: strategies.Exclusion(),
    "Minimax": lambda _: strategies.Minimax(),
    "ErrorMargin": lambda _: strategies.ErrorMargin(0.05),
    "FixedInconclusive": lambda _: strategies.FixedInconclusive(0.3),
    "NeymanPearson": lambda _: strategies.NeymanPearson(0.1),
    "Unambiguous": lambda _: strategies.Unambiguous(),
    "Exclusion, unambiguous": lambda _: strategies.Exclusion(unambiguous=True),
    "MaximumConfidence": lambda _: strategies.MaximumConfidence(),
    "Custom, CrossQSD": cross_qsd,
    "Custom, losses": _losses,
    "MinimumError, ppt": lambda _: strategies.MinimumError(ppt=[0]),
    "Unambiguous, ppt": lambda _: strategies.Unambiguous(ppt=[0]),
    "Exclusion, unambiguous, ppt": lambda _: strategies.Exclusion(unambiguous=True, ppt=[0]),
}


def _strategy(name, priors):
    """None if it does not suit so many states."""
    return None if name == "NeymanPearson" and len(priors) > 2 else STRATEGIES[name](priors)


def state_problems(name, family, max_dim):
    """For each ensemble, a list of problems that have one optimum but ever larger matrices.

    The larger ones add a mixed system that is the same for all states, and so tells nothing.
    """
    for states, weights in STATE_FAMILIES[family]:
        priors = np.array(weights) / sum(weights)
        strategy = _strategy(name, priors)
        if strategy is None:
            continue
        versions = [states]
        for size in (2, 4, 9):
            if size * states[0].dim <= max_dim:
                idle = random_density_matrix(size, seed=size).data / 2 + np.eye(size) / size / 2
                versions.append([state.expand(DensityMatrix(idle)) for state in states])
        yield [OptimalDiscrimination(each, priors, strategy=strategy) for each in versions]


def channel_problems(name, family):
    """One use, two side by side, and two in turn."""
    for channels, weights in CHANNEL_FAMILIES[family]:
        priors = np.array(weights) / sum(weights)
        strategy = _strategy(name, priors)
        if strategy is not None and "ppt" not in name and name != "MaximumConfidence":
            for uses, adaptive in ((1, False), (2, False), (2, True)):
                options = {"uses": uses, "adaptive": adaptive, "strategy": strategy}
                yield [ChannelDiscrimination(channels, priors, **options)]
