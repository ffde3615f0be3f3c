"""The states and their space, as entries of a saved result.

Each space states the entries that every release can read. Where those do not say what the
coordinates stand for, the header also gets "coordinates", which older releases ignore.
reporting/README.md lists the entries.
"""

import math
from dataclasses import replace

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.formats import Plain
from qiskit_optdetect.core.limits import whole_number
from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.model import spaces, spins
from qiskit_optdetect.model.copies import CopiesSpace, PowerSpace, ProductSpace, of_mixed_copies
from qiskit_optdetect.model.spaces import MPSSpace, OverlapSpace, Space, Stored
from qiskit_optdetect.model.spins import QubitCopies
from qiskit_optdetect.mps.states import SharedMPS


def stored(space: Space, states: Factors) -> Stored:
    """The entries from which `restored` makes both again."""
    header, arrays, version = space.stored(states)
    if space.num_modes or not space.has_qubits:
        header["coordinates"] = _described(space, arrays, "space_")
    return Stored(header, arrays, version)


def restored(header: Plain, arrays: dict[str, Array]) -> tuple[Space, Factors]:
    """The space of a saved result, whatever its kind, and the states in it."""
    dims = tuple(header["dims"])
    states = Factors(arrays["state_rows"], arrays["state_ranks"])
    if "mixed_copies" in header:
        count = whole_number(header["mixed_copies"], "mixed_copies", 1)
        if states.fault() or states.dim != 2 or count > spins.MAX_COPIES:
            raise ValueError("the copies are not described")
        if np.abs(states.traces() - 1).max() > tolerances.NORMALISED:
            raise ValueError("a copied state does not have the trace 1")
        space, copied, _ = of_mixed_copies(QubitCopies(states, count), not header["overlaps_only"])
        if space.dims != dims:
            raise ValueError("the copies do not have the stated subsystems")
        return space, copied
    if header.get("coordinates"):
        space = _restored(header["coordinates"], arrays, "space_")
        if isinstance(space, CopiesSpace) and "chain_bonds" in arrays:
            chain = SharedMPS(spaces.restored_mps(arrays), arrays["copied_kets"])
            space = replace(space, chain=chain)
        return space, states
    if "chain_bonds" not in arrays:
        is_unknown = header["overlaps_only"]
        space = OverlapSpace(dims, spaces.digest(states.rows)) if is_unknown else Space(dims)
        return space, states
    mps = spaces.restored_mps(arrays)
    if not header["overlaps_only"]:
        return MPSSpace(dims, mps), states
    single, kets = MPSSpace((2,) * len(mps), mps), arrays["copied_kets"]
    stand_ins, chain = states.rows.conj(), SharedMPS(mps, kets)
    return CopiesSpace(dims, single, header["copies"], kets, stand_ins, chain), states


def _described(space: Space, arrays: dict[str, Array], prefix: str) -> Plain:
    """The header's entry for `space`. Its arrays are added to `arrays`, under that `prefix`."""
    entry: Plain = {"dims": [*map(int, space.dims)], "cutoffs": [*map(int, space.cutoffs)]}
    if isinstance(space, OverlapSpace):
        entry["origin"] = space.origin
    if isinstance(space, MPSSpace):
        arrays.update(spaces.stored_mps(space.mps, prefix))
    if isinstance(space, CopiesSpace):
        arrays.update({f"{prefix}kets": space.kets, f"{prefix}stand_ins": space.stand_ins})
    if isinstance(space, PowerSpace):
        entry.update(count=space.count, single=_described(space.single, arrays, f"{prefix}single_"))
    return entry


def _restored(entry: Plain, arrays: dict[str, Array], prefix: str) -> Space:
    dims, cutoffs = tuple(entry["dims"]), tuple(entry["cutoffs"])
    if "origin" in entry:
        return OverlapSpace(dims, str(entry["origin"]))
    if f"{prefix}chain_bonds" in arrays:
        return MPSSpace(dims, spaces.restored_mps(arrays, prefix))
    if "single" not in entry:
        if cutoffs and math.prod(cutoffs) != math.prod(dims):
            raise ValueError("the Fock cutoffs do not fit the states")
        return Space(dims, cutoffs=cutoffs)
    single = _restored(entry["single"], arrays, f"{prefix}single_")
    count = whole_number(entry["count"], "count", 1)
    if f"{prefix}kets" not in arrays:
        return ProductSpace(dims, single, count)
    return CopiesSpace(dims, single, count, arrays[f"{prefix}kets"], arrays[f"{prefix}stand_ins"])
