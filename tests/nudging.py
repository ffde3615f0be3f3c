"""Change the last digit of every random input, as another processor would. See CONTRIBUTING.md."""

import zlib
from functools import wraps

import numpy as np
from qiskit import quantum_info
from scipy.stats import unitary_group

from qiskit_optdetect import Ensemble, library
from tests import hard_ensembles


def nudged(item, seed):
    """An array, state, operator or ensemble with other last digits. Equal items stay equal."""
    if isinstance(item, Ensemble):
        states = [nudged(state, seed) for state in item]
        return Ensemble(states, item.priors, labels=item.labels)
    data = item if isinstance(item, np.ndarray) else item.data
    noise = np.random.default_rng([seed, zlib.crc32(data.tobytes())]).normal(size=data.shape)
    if data.ndim == 2 and len(data) == data.shape[1]:  # A Hermitian matrix stays so.
        noise = noise + noise.T
    if isinstance(item, np.ndarray):
        return data * (1 + 2e-16 * noise)
    copy = item.copy()
    copy.data[...] *= 1 + 2e-16 * noise
    return copy


def nudge_all_random_inputs(seed):
    """This has to run before the test modules import those functions."""

    def with_nudge(function):
        return wraps(function)(lambda *args, **options: nudged(function(*args, **options), seed))

    for owner, name in (
        (hard_ensembles, "random_state"),
        (library, "random_ensemble"),
        (unitary_group, "rvs"),
        (quantum_info, "random_statevector"),
        (quantum_info, "random_density_matrix"),
        (quantum_info, "random_unitary"),
        (quantum_info, "random_quantum_channel"),
    ):
        setattr(owner, name, with_nudge(getattr(owner, name)))
    library.textbook.random_ensemble = library.random_ensemble
