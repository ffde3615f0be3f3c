"""What a solution for two distant parties adds to a saved result."""

import numpy as np

from qiskit_optdetect.core.factors import Factors
from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.solvers.two_parties.directions import DirectionProof
from qiskit_optdetect.solvers.two_parties.extensions import ExtensionProof, Extensions
from qiskit_optdetect.solvers.two_parties.protocols import OneWayProtocol
from qiskit_optdetect.solvers.two_parties.solved import SolvedForTwoParties, TwoPartyProof


def entries(solved: SolvedForTwoParties) -> dict[str, Array]:
    """The arrays from which `restored` makes the origin and the proof again."""
    origin, proof = solved.origin, solved.proof
    if isinstance(proof, DirectionProof):
        arrays = {"direction_duals": proof.duals}
    else:
        arrays = {f"witnesses_{index}": each for index, each in enumerate(proof.witnesses)}
    if isinstance(origin, Extensions):
        return {**arrays, "extensions": origin.operators}
    return {
        **arrays,
        "first_rows": origin.first.rows,
        "second_rows": np.concatenate([povm.rows for povm in origin.second]),
        "second_ranks": np.array([povm.ranks for povm in origin.second]),
    }


def restored(arrays: dict[str, Array]) -> tuple[OneWayProtocol | Extensions, TwoPartyProof]:
    """The protocol or the extension behind the POVM, and the proof of the bound, unchecked."""
    proof: TwoPartyProof
    if "direction_duals" in arrays:
        proof = DirectionProof(arrays["direction_duals"])
    else:
        level = sum(name.startswith("witnesses_") for name in arrays)
        proof = ExtensionProof(tuple(arrays[f"witnesses_{index}"] for index in range(level)))
    if "extensions" in arrays:
        return Extensions(arrays["extensions"]), proof
    bras, ranks = arrays["first_rows"], arrays["second_ranks"]
    rows = np.split(arrays["second_rows"], np.cumsum(ranks.sum(axis=1))[:-1])
    return OneWayProtocol(
        Factors(bras, np.ones(len(bras), int)), tuple(map(Factors, rows, ranks))
    ), proof
