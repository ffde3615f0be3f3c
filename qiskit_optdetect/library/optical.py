"""Coherent states of one optical mode, with thermal noise, in a truncated Fock basis."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import scipy
from numpy.typing import ArrayLike

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.limits import COMPLEX_BYTES, real_number, require_memory, whole_number
from qiskit_optdetect.core.linalg import Array, dagger, row_weights
from qiskit_optdetect.ensemble import Ensemble
from qiskit_optdetect.exceptions import InvalidInputError, warn
from qiskit_optdetect.inputs.checks.labels import default_labels
from qiskit_optdetect.inputs.conversion import as_named, as_numbers


def coherent(
    amplitudes: ArrayLike | Mapping[str, complex],
    *,
    thermal_photons: float = 0.0,
    cutoff: int | None = None,
) -> Ensemble:
    """Any coherent states |α⟩, such as those of on-off keying.

    Args:
        amplitudes: The complex amplitude α of each state. The keys of a dict become the labels.
        thermal_photons: The mean photon number of the thermal noise that is added to each state.
        cutoff: How many Fock levels to keep. By default, enough are kept that no probability
            changes by more than 1e-11. You get a warning if your cutoff could change one by more
            than 1e-9.

    Raises:
        InvalidInputError: `amplitudes` is not a flat list of numbers, a number is out of range,
            or the cutoff loses over 2.5% of a state.

    Example:
        >>> round(OptimalDiscrimination(coherent([0, 1])).solve().success_probability, 6)
        0.89753
    """
    items, keys = as_named(amplitudes, "amplitudes")
    alphas = as_numbers(items, "amplitudes").astype(complex)
    if alphas.ndim != 1:
        raise InvalidInputError(f"amplitudes has shape {alphas.shape}. Pass a flat list.")
    texts = [f"{a:.4g}".replace("j", "i") if a.imag else f"{a.real:.4g}" for a in alphas]
    labels = default_labels(texts) if keys is None else map(str, keys)
    return _coherent(alphas, 1, list(labels), thermal_photons, cutoff)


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
    levels = np.arange(1 - side, side, 2)
    grid = (levels[:, None] + 1j * levels).ravel()
    labels = [f"{point.real:+.0f}{point.imag:+.0f}i" for point in grid]
    points = grid / np.sqrt(np.mean(np.abs(grid) ** 2))
    return _coherent(points, amplitude, labels, thermal_photons, cutoff)


def _coherent(
    points: Array, amplitude: float, labels: list[str], thermal: float, cutoff: int | None
) -> Ensemble:
    """An ensemble of coherent states, or of displaced thermal states."""
    alphas = points * real_number(amplitude, "amplitude", 0)
    thermal = real_number(thermal, "thermal_photons", 0)
    # Beyond this many levels the photon distribution is below 1e-26.
    levels = math.ceil((np.abs(alphas).max() + 8 * math.sqrt(1 + thermal)) ** 2) + 8
    if cutoff is not None:
        levels = max(levels, whole_number(cutoff, "cutoff", 2))
    require_memory(
        6 * COMPLEX_BYTES * len(alphas) * levels ** (2 if thermal else 1),
        f"{len(alphas)} states on {levels} Fock levels",
        "Use a smaller amplitude, or Ensemble.from_gram for states without thermal noise.",
    )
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
