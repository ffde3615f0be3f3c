"""The plainest angles (θ, φ, λ) for a gate u = Rz(φ) Ry(θ) Rz(λ)."""

from collections.abc import Sequence

import numpy as np

from qiskit_optdetect.core import tolerances

#: The places of the two phases.
PHI, LAMBDA = 1, 2
X_GATE = [np.pi, 0.0, np.pi]
_H_GATE = [np.pi / 2, 0.0, np.pi]


def simplest(angles: Sequence[float], free: int | None = None) -> list[float]:
    """Rewrite a gate with the smallest phases. The one in the place `free` may be anything."""
    theta, phi, lam = angles
    # At θ = 0 or π, only the sum or the difference of the phases counts.
    if _wrapped(theta) == 0:
        return [0.0, 0.0, 0.0 if free else _wrapped(phi + lam)]
    if _wrapped(theta) == np.pi:
        return [np.pi, 0.0, np.pi if free else _wrapped(lam - phi)]
    options = [
        [_wrapped(theta), _wrapped(phi), _wrapped(lam)],
        [_wrapped(-theta), _wrapped(phi + np.pi), _wrapped(lam + np.pi)],
    ]
    if free:
        for option in options:
            option[free] = 0.0
    if free != LAMBDA and _H_GATE in options:  # Everybody knows the Hadamard gate.
        return list(_H_GATE)
    return min(
        options, key=lambda each: (round(abs(each[PHI]) + abs(each[LAMBDA]), 9), each[0] < 0)
    )


def _wrapped(angle: float) -> float:
    """The angle in (−π, π], and exactly a multiple of π/4 if it is one but for rounding."""
    eighths = round(4 * angle / np.pi)
    if abs(angle - eighths * np.pi / 4) <= tolerances.ANGLE:
        return (4 - (4 - eighths) % 8) * np.pi / 4
    return float(np.pi - (np.pi - angle) % (2 * np.pi))
