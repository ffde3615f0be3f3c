"""How many bits a measurement gives about the state that was sent, and the one that gives most.

With the joint probabilities J[i, j] = p_i P(j|i), the mutual information is
I = Σ J[i, j] log₂(P(j|i) / P(j)). Some best POVM has at most d² elements of rank one (Davies). They
are the rows of an isometry, over which L-BFGS climbs I from several starts, as I has local maxima.

If the states are a direct sum of blocks, finding the block disturbs nothing. So every figure here
is a sum over the blocks, and each block is searched alone.
"""

import numpy as np

from qiskit_optdetect.core import progress, sparsity, tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.linalg import Array, dagger, polar, row_weights
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.model.blocks import Blocks
from qiskit_optdetect.model.measurement import Measurement
from qiskit_optdetect.model.source import Source
from qiskit_optdetect.solvers.isometries import local_maximum

MAX_SPAN = 16
_STARTS = 24
_FIRST_STEPS, _LAST_STEPS = 100, 1500  # For every start, and then for the best two.
_TRIED_REMOVALS = 3


def mutual_information(priors: Array, confusion: Array) -> float:
    """I, for the probabilities P(j|i) in `confusion`."""
    joint = priors[:, None] * confusion
    return max(0.0, float(np.vdot(joint, _log_ratios(joint, priors))))


def holevo_information(source: Source) -> float:
    """Holevo's bound S(Σ p_i ρ_i) − Σ p_i S(ρ_i), in bits.

    A block that occurs several times adds the same entropy to both terms, so its multiplicity can
    be ignored.
    """
    bits = 0.0
    for part in _blocks(source).parts:
        bits += _entropy(part.scaled(source.priors).rows)
        bits -= source.priors @ [_entropy(factor) for factor in part.blocks()]
    return max(0.0, float(bits))


def most_informative(source: Source) -> Measurement:
    """The POVM with the most information that the search finds, without needless outcomes."""
    blocks, is_sent = _blocks(source), source.priors > 0
    spans = {}
    for index, part in enumerate(blocks.parts):
        weighted = part.scaled(source.priors).kept(is_sent[part.owners])
        if len(weighted.rows):
            spans[index] = weighted.on_span()[:2]
    largest = max(states.dim for _, states in spans.values())
    if largest > MAX_SPAN:
        raise InvalidInputError(
            f"The states span {largest} dimensions, and the search for the accessible information "
            f"is limited to {MAX_SPAN}. Use holevo_information() for an upper bound, and "
            "mutual_information(povm) of any POVM for a lower one."
        )

    parts = [states for _, states in spans.values()]
    isometries = [_search(states, source.priors) for states in parts]
    joint = np.hstack([*map(_joint, parts, isometries)])
    outcomes = _outcomes(joint)
    count = int(outcomes.max()) + 1
    owners = np.split(outcomes, np.cumsum([len(rows) for rows in isometries])[:-1])
    povms = [
        Factors.from_rows(rows, each, count).orthogonalised()
        for rows, each in zip(isometries, owners)
    ]
    povms = [povm.kept(row_weights(povm.rows) > tolerances.NEVER) for povm in povms]
    basis, povm = blocks.joined({index: basis for index, (basis, _) in spans.items()}, povms)
    return Measurement(povm, source.space, tuple(map(str, range(count))), basis)


def _blocks(source: Source) -> Blocks:
    least_dim = min(MAX_SPAN + 1, sparsity.LEAST_SPLIT_DIM)
    return source.blocks(source.space.block_groups(source.states, least_dim))


def _entropy(factor: Array) -> float:
    """−Tr ρ log₂ ρ, for ρ = F†F."""
    weights = np.linalg.svd(factor, compute_uv=False) ** 2
    return float(-weights @ np.log2(weights.clip(tolerances.NEGLIGIBLE)))


def _log_ratios(joint: Array, priors: Array) -> Array:
    """log₂(P(j|i) / P(j)), which is also the derivative of I by J[i, j]."""
    independent = np.outer(priors, joint.sum(axis=0))
    ratios: Array = np.log2((joint + tolerances.NEGLIGIBLE) / (independent + tolerances.NEGLIGIBLE))
    return ratios


def _joint(weighted: Factors, rows: Array) -> Array:
    """J for the states p_i ρ_i, with each of the `rows` as an outcome."""
    return weighted.totals(np.abs(weighted.rows @ dagger(rows)) ** 2)


def _search(weighted: Factors, priors: Array) -> Array:
    """The rows of the best isometry found for the states p_i ρ_i of one block."""
    dim, rng = weighted.dim, np.random.default_rng(0)
    if dim == 1:
        return np.ones((1, 1))
    # The first start is near the square-root measurement, which is often the best already.
    starts = rng.normal(size=(_STARTS, dim**2, 2 * dim)).view(complex)
    square_root = polar(weighted.rows)[: dim**2]
    starts[0] *= 0.01 / dim
    starts[0, : len(square_root)] += square_root
    found = [
        _climb(weighted, priors, polar(start), _FIRST_STEPS)
        for start in progress.counted(list(starts), "searching from start")
    ]
    found.sort(key=lambda pair: -pair[0])
    finished = [_climb(weighted, priors, _merged(rows), _LAST_STEPS) for _, rows in found[:2]]
    return _fewest_rows(weighted, priors, *max(finished, key=lambda pair: pair[0]))


def _climb(weighted: Factors, priors: Array, start: Array, steps: int) -> tuple[float, Array]:
    """Maximise the information of the states p_i ρ_i. Returns it with its isometry."""
    # Dividing by the block's weight makes the search as careful in a light block as in a heavy one.
    weight = float(weighted.traces().sum())

    def bits_and_gradient(isometry: Array) -> tuple[float, list[Array]]:
        amplitudes = weighted.rows @ dagger(isometry)
        joint = weighted.totals(amplitudes.real**2 + amplitudes.imag**2)
        ratios = _log_ratios(joint, priors)
        gradient = 2 * dagger(ratios[weighted.owners] * amplitudes) @ weighted.rows
        return float(np.vdot(joint, ratios)) / weight, [gradient / weight]

    options = {"maxiter": steps, "ftol": tolerances.SPECTRUM, "gtol": tolerances.INFORMATION}
    bits, (rows,) = local_maximum(bits_and_gradient, [start], **options)
    return bits, rows


def _merged(rows: Array) -> Array:
    """An isometry in which nearly parallel rows are one, and nearly empty rows are gone."""
    weights = row_weights(rows)
    units = rows / np.sqrt(weights.clip(tolerances.NEVER))[:, None]
    is_parallel = np.abs(units @ dagger(units)) ** 2 > 1 - tolerances.PRUNABLE
    # Each row joins the heaviest one that it is parallel to.
    totals = np.bincount((is_parallel * weights).argmax(axis=1), weights, len(rows))
    is_kept = totals > tolerances.PRUNABLE / len(rows)
    return polar(np.sqrt(totals[is_kept])[:, None] * units[is_kept])


def _fewest_rows(weighted: Factors, priors: Array, bits: float, rows: Array) -> Array:
    """Remove rows, the lightest first, for as long as the others can make up for them."""
    while len(rows) > weighted.dim:
        lightest = np.argsort(row_weights(rows))[:_TRIED_REMOVALS]
        shorter = [each for each in [_merged(rows)] if len(each) < len(rows)]
        for start in shorter + [polar(np.delete(rows, index, axis=0)) for index in lightest]:
            found_bits, found = _climb(weighted, priors, start, _LAST_STEPS)
            if found_bits >= bits - tolerances.INFORMATION:
                bits, rows = max(bits, found_bits), found
                break
        else:
            break
    return rows


def _outcomes(joint: Array) -> Array:
    """The outcome of each column of J. Columns that say the same about the state share one."""
    posteriors = (joint / joint.sum(axis=0).clip(tolerances.NEVER)).T
    # The outcomes are numbered by the state that they point to.
    order = np.lexsort((-posteriors.max(axis=1).round(6), posteriors.round(6).argmax(axis=1)))
    outcomes = np.full(len(posteriors), -1)
    for column in order:
        if outcomes[column] < 0:
            distances = np.abs(posteriors - posteriors[column]).max(axis=1)
            outcomes[(distances < tolerances.SAME_POSTERIOR) & (outcomes < 0)] = outcomes.max() + 1
    return outcomes
