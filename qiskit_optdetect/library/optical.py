"""Coherent states of one or several optical modes, with or without thermal noise."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import reduce

import numpy as np
import scipy
from numpy.typing import ArrayLike

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.limits import COMPLEX_BYTES, real_number, require_memory, whole_number
from qiskit_optdetect.core.linalg import Array, dagger, row_weights
from qiskit_optdetect.ensemble import Ensemble
from qiskit_optdetect.exceptions import InvalidInputError, warn
from qiskit_optdetect.inputs.checks.labels import default_labels
from qiskit_optdetect.inputs.conversion import as_named, as_numbers
from qiskit_optdetect.model import tensor_powers
from qiskit_optdetect.model.source import Source
from qiskit_optdetect.model.spaces import OverlapSpace, Space, digest

_LEAST_LEVELS = 16  # About so many Fock levels hold a weak pulse.
_MAX_WRITTEN_DIM = 2**12  # Pure states of several modes are written out up to this dimension.
_MAX_NAMED_MODES = 4
_BRIGHTEST = 1e7  # A larger amplitude leaves the overlaps no digits, and fits in no memory.


def coherent(
    amplitudes: ArrayLike | Mapping[str, ArrayLike],
    *,
    thermal_photons: float = 0.0,
    cutoff: int | None = None,
) -> Ensemble:
    """Any coherent states |α⟩, such as those of on-off keying or of pulse-position modulation.

    Without thermal noise or a `cutoff`, states of more than a few modes are kept by their overlaps,
    as in `Ensemble.from_gram`. Any number of modes then works.

    Args:
        amplitudes: The complex amplitude α of each state, or a row with one for each mode. The keys
            of a dict become the labels.
        thermal_photons: The mean photon number of the thermal noise that is added to each state.
        cutoff: How many Fock levels to keep. By default, enough are kept that no probability
            changes by more than 1e-11. You get a warning if your cutoff could change one by more
            than 1e-9.

    Raises:
        InvalidInputError: `amplitudes` has another shape, a number is out of range, the cutoff
            loses over 2.5% of a state, or thermal states do not fit in memory.

    Example:
        >>> round(OptimalDiscrimination(coherent([0, 1])).solve().success_probability, 6)
        0.89753
    """
    items, keys = as_named(amplitudes, "amplitudes")
    alphas = as_numbers(items, "amplitudes").astype(complex)
    if alphas.ndim > 2 or not alphas.size:
        raise InvalidInputError(
            f"amplitudes has shape {alphas.shape}. Pass a number or a row for each state."
        )
    rows = alphas.reshape(len(alphas), -1)
    names: list[object] = [*range(len(rows))]
    if rows.shape[1] <= _MAX_NAMED_MODES:
        names = [
            ", ".join(f"{a:.4g}".replace("j", "i") if a.imag else f"{a.real:.4g}" for a in row)
            for row in rows
        ]
    labels = list(default_labels(names) if keys is None else map(str, keys))
    if rows.shape[1] == 1:
        return _coherent(rows[:, 0], 1, labels, thermal_photons, cutoff)
    source = _codewords(rows, real_number(thermal_photons, "thermal_photons", 0), cutoff)
    return Ensemble._around(replace(source, labels=tuple(labels)))


def psk(
    num_states: int, amplitude: float, *, thermal_photons: float = 0.0, cutoff: int | None = None
) -> Ensemble:
    """Phase-shift keying: the coherent states |α exp(2πi j/m)⟩.

    Args:
        num_states: The number m of states.
        amplitude: The amplitude α, so that the signal has α² photons on average.
        thermal_photons: The mean photon number of the thermal noise that is added to each state.
        cutoff: How many Fock levels to keep. By default, enough are kept that no probability
            changes by more than 1e-11. You get a warning if your cutoff could change one by more
            than 1e-9.

    Raises:
        InvalidInputError: A number is out of range, or the cutoff loses over 2.5% of a state.

    Example:
        >>> round(OptimalDiscrimination(psk(2, 0.5)).solve().success_probability, 6)
        0.89753
    """
    count = whole_number(num_states, "num_states", 1)
    _require_room(count, _LEAST_LEVELS, thermal=False)
    points = np.exp(2j * np.pi * np.arange(count) / count)
    labels = [f"{360 * j / count:.4g}°" for j in range(count)]
    return _coherent(points, amplitude, labels, thermal_photons, cutoff)


def qam(
    num_states: int, amplitude: float, *, thermal_photons: float = 0.0, cutoff: int | None = None
) -> Ensemble:
    """Quadrature amplitude modulation: coherent states on a square grid around 0.

    Args:
        num_states: A square number, such as 4, 16 or 64.
        amplitude: The root mean square of |α|, so that its square is the mean photon number.
        thermal_photons: The mean photon number of the thermal noise that is added to each state.
        cutoff: How many Fock levels to keep. By default, enough are kept that no probability
            changes by more than 1e-11. You get a warning if your cutoff could change one by more
            than 1e-9.

    Raises:
        InvalidInputError: `num_states` is not a square, a number is out of range, or the cutoff
            loses over 2.5% of a state.

    Example:
        >>> qam(4, 1.0).labels
        ('-1-1i', '-1+1i', '+1-1i', '+1+1i')
    """
    side = math.isqrt(whole_number(num_states, "num_states", 4))
    if side**2 != num_states:
        raise InvalidInputError(f"num_states is {num_states}. Pass a square: 4, 16, 64 and so on.")
    _require_room(num_states, _LEAST_LEVELS, thermal=False)
    levels = np.arange(1 - side, side, 2)
    grid = (levels[:, None] + 1j * levels).ravel()
    labels = [f"{point.real:+.0f}{point.imag:+.0f}i" for point in grid]
    points = grid / np.sqrt(np.mean(np.abs(grid) ** 2))
    return _coherent(points, amplitude, labels, thermal_photons, cutoff)


def _codewords(rows: Array, thermal: float, cutoff: int | None) -> Source:
    """Products of one state for each mode, with mode 0 as the first subsystem."""
    count, num_modes = rows.shape
    may_be_small = num_modes * math.log2(_LEAST_LEVELS) <= 16 and np.abs(rows).max() < 10
    if thermal or cutoff is not None or may_be_small:
        modes = [_coherent(column, 1, [""] * count, thermal, cutoff)._source for column in rows.T]
        cutoffs = tuple(mode.space.dim for mode in modes)
        if thermal or cutoff is not None or math.prod(cutoffs) <= _MAX_WRITTEN_DIM:
            return _written_out(modes, cutoffs)
    require_memory(6 * COMPLEX_BYTES * count**2, f"The overlaps of {count:,} states", "Use fewer.")
    distinct, places = np.unique(
        rows if rows.imag.any() else rows.real, axis=0, return_inverse=True
    )
    if np.abs(distinct).max() > _BRIGHTEST:
        raise InvalidInputError(f"An amplitude is above {_BRIGHTEST:g}. Subtract a common field.")
    photons = row_weights(distinct)
    sums = (photons[:, None] + photons) / 2
    overlaps = np.triu(np.exp(distinct.conj() @ distinct.T - sums), 1)
    bras, moved = tensor_powers.with_overlaps(overlaps, (1 + sums) * np.abs(overlaps))
    bras, error = bras[places.ravel()], 2 * moved * (moved > tolerances.ROUNDING)
    return Source.of_kets(
        OverlapSpace(bras.shape[1:], digest(bras)), bras.conj(), np.full(count, error)
    )


def _written_out(modes: list[Source], cutoffs: tuple[int, ...]) -> Source:
    num_rows = sum(map(math.prod, zip(*(mode.states.ranks.tolist() for mode in modes))))
    require_memory(
        6 * COMPLEX_BYTES * num_rows * math.prod(cutoffs),
        f"States of {len(modes)} modes with up to {max(cutoffs)} Fock levels each",
        "Use fewer modes or a lower cutoff. Without thermal noise and a cutoff, any number works.",
    )
    by_state = zip(*(mode.states.blocks() for mode in reversed(modes)))
    states = Factors.from_blocks([reduce(np.kron, blocks) for blocks in by_state])
    errors, noise = np.sum([(mode.errors, mode.noise) for mode in modes], axis=0)
    return replace(
        modes[0], states=states, space=Space(cutoffs, cutoffs=cutoffs), errors=errors, noise=noise
    )


def _require_room(count: int, levels: int, thermal: bool) -> None:
    require_memory(
        6 * COMPLEX_BYTES * count * levels ** (2 if thermal else 1),
        f"{count:,} states on {levels:.3g} Fock levels",
        "Use fewer states or a smaller amplitude, or Ensemble.from_gram without thermal noise.",
    )


def _coherent(
    points: Array, amplitude: float, labels: list[str], thermal: float, cutoff: int | None
) -> Ensemble:
    """An ensemble of coherent states, or of displaced thermal states."""
    alphas = points * real_number(amplitude, "amplitude", 0)
    thermal = real_number(thermal, "thermal_photons", 0)
    # Beyond this many levels the photon distribution is below 1e-26.
    reach = min(np.abs(alphas).max() + 8 * math.sqrt(1 + thermal), _BRIGHTEST)
    levels = math.ceil(reach**2) + 8
    if cutoff is not None:
        levels = max(levels, whole_number(cutoff, "cutoff", 2))
    _require_room(len(alphas), levels, bool(thermal))
    factors = np.array([_factor(alpha, thermal, levels) for alpha in alphas])
    # tails[i, n] is the weight of state i on the levels from n up. Dropping it and rescaling
    # moves the state by at most 2√tail in trace norm, and a probability by half of that.
    tails = np.cumsum(row_weights(factors)[:, ::-1], axis=1)[:, ::-1]
    tails = np.pad(tails, [(0, 0), (0, 1)], "edge")
    enough = max(2, int((np.sqrt(tails.max(axis=0)) > tolerances.FOCK).sum()))
    cutoff = enough if cutoff is None else cutoff
    worst = tails[:, cutoff].max()
    loss = f"cutoff={cutoff} leaves out {worst:.2g} of a state"
    if worst > tolerances.REPAIRABLE:
        raise InvalidInputError(f"{loss}. Pass {enough}, or no cutoff.")
    if np.sqrt(worst) > tolerances.GAP:
        warn(f"{loss}, which can move a probability by {np.sqrt(worst):.2g}; {enough} is safe.")
    kept = factors[:, :cutoff]
    ensemble = Ensemble(kept @ dagger(kept) if thermal else kept, labels=labels, normalize=True)
    errors = ensemble._source.errors + 2 * np.sqrt(tails[:, cutoff])
    space = replace(ensemble._source.space, cutoffs=(cutoff,))
    return Ensemble._around(replace(ensemble._source, errors=errors, space=space))


def _factor(alpha: complex, thermal: float, levels: int) -> Array:
    """F with F F† the displaced thermal state, on the lowest `levels` Fock states.

    In normal order that state is c·exp(βa†) x^(a†a) exp(β*a), with x = n̄/(1 + n̄) and
    β = α/(1 + n̄). So F is triangular, and no entry suffers cancellation.
    """
    row, column = np.ogrid[:levels, : levels if thermal else 1]
    raised = np.maximum(row - column, 0)
    beta = abs(alpha) / (1 + thermal)
    logarithm = (
        scipy.special.xlogy(raised, beta)
        + scipy.special.xlogy(column / 2, thermal / (1 + thermal))
        + (scipy.special.gammaln(row + 1) - scipy.special.gammaln(column + 1)) / 2
        - scipy.special.gammaln(raised + 1)
        - (abs(alpha) * beta + math.log1p(thermal)) / 2
    )
    factor: Array = np.tril(np.exp(np.minimum(logarithm, 0) + 1j * np.angle(alpha) * raised))
    return factor
