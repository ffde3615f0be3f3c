"""Named ensembles. Each function returns an `Ensemble`, with equal priors unless it says so."""

from qiskit_optdetect.library.optical import coherent, psk, qam
from qiskit_optdetect.library.textbook import (
    bb84,
    bell,
    change_point,
    domino,
    paper_example,
    pbr,
    random_ensemble,
    six_state,
    symmetric,
    tetrahedron,
    trine,
)

__all__ = [
    "bb84",
    "bell",
    "change_point",
    "coherent",
    "domino",
    "paper_example",
    "pbr",
    "psk",
    "qam",
    "random_ensemble",
    "six_state",
    "symmetric",
    "tetrahedron",
    "trine",
]
