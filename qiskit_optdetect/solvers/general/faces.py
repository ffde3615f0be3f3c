"""Find the face on which a problem has an interior.

For linear constraints that is the work of `implied_zeros`, and under `ppt` that of `exposers`.
"""

from collections.abc import Sequence

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.linalg import padded
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.solvers.general.exposers import exposers_and_interior
from qiskit_optdetect.solvers.implied_zeros import implied_zeros
from qiskit_optdetect.solvers.progress import Report
from qiskit_optdetect.solvers.sdp import INFEASIBLE, SDP, Face
from qiskit_optdetect.strategies.objective import excesses
from qiskit_optdetect.strategies.scoring import Form


def face_of(blocks: Sequence[SDP], report: Report) -> Face:
    sdp = blocks[0]
    if sdp.form is Form.CONIC and sdp.supports is not None:
        found = [exposers_and_interior(sdp.cones[0], each, report) for each in sdp.supports]
        chains, interiors = zip(*found)
        longest = max(1, *map(len, chains))
        exposers = np.array([padded(chain, longest) for chain in chains])
        return Face(exposers=exposers, interiors=np.array(interiors))
    if sdp.form is Form.GENERAL and sdp.constraints and not _has_room(sdp):
        parts = [(block.states, block.all_supports()) for block in blocks]
        zeros = implied_zeros(parts, sdp.constraints)
        if zeros.all(axis=1).any():  # Some state could give no outcome at all.
            raise InvalidInputError(INFEASIBLE)
        return Face(zeros)
    return Face()


def _has_room(sdp: SDP) -> bool:
    """Whether some answer that ignores the state is strictly inside every constraint."""
    if sdp.supports is not None or any(each.exact for each in sdp.constraints):
        return False
    count = len(sdp.states)
    constants = (np.tile(answer, (count, 1)) for answer in np.eye(sdp.num_outcomes))
    return any(excesses(sdp.constraints, each).max() < -tolerances.ROUNDING for each in constants)
