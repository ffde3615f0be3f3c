"""The sizes of subsystems, where several objects each say what they are."""

from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.model.spaces import Dims


def default_dims(dim: int) -> Dims:
    """Qubits if the dimension allows, as in Qiskit."""
    qubits = dim.bit_length() - 1
    return (2,) * qubits if dim == 2**qubits > 1 else (dim,)


def stated_dims(dims: Dims) -> Dims | None:
    """The subsystems that an operator really states; None for Qiskit's default of qubits."""
    return None if set(dims) == {2} else dims


def shared_dims(earlier: Dims | None, later: Dims | None, name: str) -> Dims | None:
    """The subsystems of two objects of one dimension. Refuses a clash."""
    if later and (earlier is None or len(earlier) == 1):
        return later
    if later and len(later) > 1 and later != earlier:
        raise InvalidInputError(
            f"{name} has subsystems {later}, but the others have {earlier}. "
            "Put the subsystems in one order, and give them the same sizes."
        )
    return earlier


def require_same_subsystems(ours: Dims, theirs: Dims, name: str) -> None:
    """Refuse a clash, unless one side is qubits, which may only be the default."""
    if stated_dims(ours) and stated_dims(theirs):
        shared_dims(ours, theirs, name)
