"""Turn a solver's probe into one with few reference qubits.

A probe is a matrix A of norm 1, as reference by input. Only σ = A†A matters for the success, and
the rank of σ is the dimension that the reference needs. See "Channels" in
docs/explanation/mathematics.md.
"""

from collections.abc import Iterator

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.linalg import (
    Array,
    bits_for,
    dagger,
    eigh,
    padded,
    row_weights,
    thin_rows,
)
from qiskit_optdetect.core.packing import packed, unpacked
from qiskit_optdetect.solvers.channels.sdp import ChannelSDP, packed_output_trace

_MAX_THINNED_SPAN = 32  # Beyond this, a search for a thinner probe is slow and finds none.


def candidates(sdp: ChannelSDP, probe: Array, *, real: bool) -> Iterator[Array]:
    """Probes near `probe`, from the one with the fewest reference qubits on.

    Small Schmidt values are dropped in turn. With `real`, the probes have real amplitudes.
    """
    if len(probe) == 1:
        yield standardised(probe)
        return
    state = dagger(probe) @ probe
    values, vectors = eigh(state.real if real else state)
    ranks = {int((values > share * values[-1]).sum()) for share in tolerances.PROBE_WEIGHTS}
    for rank in sorted(ranks):
        heaviest = dagger(vectors[:, -rank:] * np.sqrt(values[-rank:]))
        thin = _thinned(sdp, heaviest)
        if bits_for(len(thin)) < bits_for(rank):
            yield standardised(thin)
        # The positive root does not depend on a choice of eigenvectors.
        yield standardised(vectors @ heaviest if rank == len(values) else heaviest[::-1])


def without_reference(probe: Array, eigenbasis: Array) -> Iterator[Array]:
    """For unitaries that commute: probes of one row that do as well, from the plainest on.

    The outputs' overlaps depend only on the probe's populations in the common `eigenbasis`.
    """
    populations = row_weights((probe @ eigenbasis.conj()).T)
    masks = [populations > share * populations.max() for share in tolerances.PROBE_WEIGHTS]
    for is_kept in sorted(np.unique(masks, axis=0), key=np.count_nonzero):
        yield standardised((eigenbasis @ np.sqrt(populations * is_kept))[None])


def standardised(probe: Array) -> Array:
    """Give a probe the norm 1, a positive leading entry in each row, and rows for whole qubits."""
    sizes = np.abs(probe)
    firsts = (sizes >= sizes.max(axis=1, keepdims=True) / 2).argmax(axis=1)
    leading = probe[np.arange(len(probe)), firsts]
    standard = probe * (np.abs(leading) / leading)[:, None] / np.linalg.norm(probe)
    return padded(standard, 1 << bits_for(len(probe)))


def _thinned(sdp: ChannelSDP, probe: Array) -> Array:
    """A probe with a smaller reference whose outputs have the same overlaps, if there is one.

    The overlaps are linear in σ. So σ is moved in a direction that leaves them unchanged, until one
    of its eigenvalues reaches 0. Such a direction exists among any rows that outnumber the
    dimension of the span.
    """
    if sdp.span_dim > _MAX_THINNED_SPAN or sdp.is_whole:
        return probe
    while len(probe) > 1:
        count = min(len(probe), sdp.span_dim + 1)
        move = _unseen_move(sdp, probe[:count])
        if move is None:
            break
        values, vectors = eigh(move)
        weights = 1 - values / values[0]
        keep = weights > tolerances.ROUNDING
        fewer = dagger(vectors[:, keep] * np.sqrt(weights[keep])) @ probe[:count]
        probe = np.concatenate([thin_rows(fewer, tolerances.SPAN), probe[count:]])
    return probe


def _unseen_move(sdp: ChannelSDP, rows: Array) -> Array | None:
    """An ε for which A†εA leaves the outputs' overlaps alone, for A = `rows`; None if none does."""
    count = len(rows)
    lengths = np.sqrt(row_weights(rows))
    units = rows / lengths[:, None]
    effects = packed_output_trace(sdp.probed(units), count)
    left, values, _ = np.linalg.svd(effects, full_matrices=count > sdp.span_dim)
    unseen = left[:, int((values > tolerances.UNSEEN).sum()) :]
    if not unseen.size:
        return None
    # Among those directions, prefer one that leaves basis states, which are easy to read.
    ramp = np.linspace(1, 0, units.shape[1]) ** 2
    preferred = unseen.T @ packed((units * ramp) @ dagger(units))
    move = unseen @ preferred if np.linalg.norm(preferred) > tolerances.PREFERRED else unseen[:, 0]
    relative: Array = unpacked(move.reshape(count, count)) / np.outer(lengths, lengths)
    return relative
