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
    OneWayLOCC,
    Unambiguous,
)
from qiskit_optdetect.strategies.custom import Custom
from qiskit_optdetect.strategies.families import WorstCase
from qiskit_optdetect.strategies.scoring import Strategy

__all__ = [
    "BayesCost",
    "Custom",
    "ErrorMargin",
    "Exclusion",
    "FixedInconclusive",
    "MaximumConfidence",
    "Minimax",
    "MinimumError",
    "NeymanPearson",
    "OneWayLOCC",
    "Strategy",
    "Unambiguous",
    "WorstCase",
]
