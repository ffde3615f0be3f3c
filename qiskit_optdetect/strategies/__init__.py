"""What a measurement is optimised for. Pass one as ``OptimalDiscrimination(strategy=...)``."""

from qiskit_optdetect.strategies.criteria import (
    BayesCost,
    ErrorMargin,
    Exclusion,
    FixedInconclusive,
    MaximumConfidence,
    Minimax,
    MinimumError,
    NeymanPearson,
    Unambiguous,
)

__all__ = [
    "BayesCost",
    "ErrorMargin",
    "Exclusion",
    "FixedInconclusive",
    "MaximumConfidence",
    "Minimax",
    "MinimumError",
    "NeymanPearson",
    "Unambiguous",
]
