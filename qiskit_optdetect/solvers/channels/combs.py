"""From a comb to the probe and the isometries between adaptive uses.

A comb is W = W_k ⊗ 1 on the last output, and tracing the last input out of W_t leaves W_(t−1) ⊗ 1.
Let W_t = A_t†A_t, with a row for each basis state of the reference. Then A_1 is the probe, and the
step after use t takes A_t ⊗ 1 to A_(t+1). See "Adaptive uses" in docs/explanation/mathematics.md.
"""

from collections.abc import Iterator

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.linalg import Array, bits_for, dagger, eigh, padded, polar
from qiskit_optdetect.model.scheme import Between, Scheme


def candidates(comb: Array, input_dim: int, output_dim: int) -> Iterator[Scheme]:
    """Exact schemes near a positive matrix that is nearly a comb, from the least memory on."""
    spectra = [eigh(part) for part in _reductions(comb, input_dim, output_dim)]
    tried = set()
    for share in tolerances.PROBE_WEIGHTS:
        ranks = tuple(int((values > share * values[-1]).sum()) for values, _ in spectra)
        if ranks not in tried:
            tried.add(ranks)
            roots = [
                dagger(vectors[:, -rank:] * np.sqrt(values[-rank:]))[::-1]
                for (values, vectors), rank in zip(spectra, ranks)
            ]
            yield _scheme(roots, input_dim, output_dim)


def traced(matrix: Array, size: int) -> Array:
    """The partial trace of `matrix` over its last system, which has that `size`."""
    rest = len(matrix) // size
    result: Array = matrix.reshape(rest, size, rest, size).trace(axis1=1, axis2=3)
    return result


def _reductions(comb: Array, input_dim: int, output_dim: int) -> list[Array]:
    """The operators W_1 to W_k of a comb, one for each use."""
    parts = [traced(comb, output_dim) / output_dim]
    while len(parts[-1]) > input_dim:
        parts.append(traced(parts[-1], input_dim * output_dim) / output_dim)
    return parts[::-1]


def _scheme(roots: list[Array], input_dim: int, output_dim: int) -> Scheme:
    """The steps are the isometries that fit best, so they are exact even if the comb is not."""
    root = padded(roots[0], 1 << bits_for(len(roots[0])))
    probe = root / np.linalg.norm(root)
    steps = []
    for following in roots[1:]:
        before = np.kron(root, np.eye(output_dim))
        size = max(len(following), len(root), -(-len(before) // input_dim))
        root = padded(following, 1 << bits_for(size))
        after = root.reshape(len(root), -1, input_dim).swapaxes(1, 2).reshape(-1, before.shape[1])
        steps.append(Between(polar(after @ dagger(before))))
    return Scheme(probe, tuple(steps))
