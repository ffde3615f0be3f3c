"""Cones that every operator must lie in, beside that of the positive ones.

A cone is the set of operators whose *image* under a linear map is positive. The map permutes the
entries and is its own inverse, which is all that the general methods and the checker rely on.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qiskit_optdetect.core.limits import COMPLEX_BYTES, require_memory
from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.model.source import Source
from qiskit_optdetect.strategies.parties import require_party


@dataclass(frozen=True, eq=False)
class Cone:
    """The operators with a positive image."""

    #: The map, as a permutation of a flattened matrix.
    permutation: Array
    #: What a message calls the image.
    name: str = "a partial transpose"

    def image(self, operators: Array) -> Array:
        flat = operators.reshape(*operators.shape[:-2], len(self.permutation))
        return flat[..., self.permutation].reshape(operators.shape)

    def violation(self, operators: Array) -> float:
        """How negative the least eigenvalue of any image is."""
        return -float(np.linalg.eigvalsh(self.image(operators)).min())


def ppt_cones(subsystems: Sequence[int] | None, source: Source) -> tuple[Cone, ...]:
    """The cone of operators that stay positive when `subsystems` are transposed, if any are."""
    if subsystems is None:
        return ()
    require_party(tuple(subsystems), source, "ppt")
    dims, count = source.space.dims, len(source.space.dims)
    require_memory(
        8 * COMPLEX_BYTES * len(source) * source.space.dim**2,
        f"PPT operators {source.space}",
        "Use fewer qubits: PPT constraints cannot be restricted to the span of the states.",
    )
    if not source.space.is_dense:
        raise InvalidInputError(
            f"ppt needs every amplitude of states {source.space}. Use fewer qubits."
        )
    # Qiskit's subsystem 0 is the least significant, so it is the last axis.
    indices = np.arange(source.space.dim**2).reshape(dims[::-1] * 2)
    for subsystem in subsystems:
        indices = indices.swapaxes(count - 1 - subsystem, 2 * count - 1 - subsystem)
    return (Cone(indices.ravel()),)
