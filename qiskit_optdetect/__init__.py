"""Certified optimal quantum measurements, as short Qiskit circuits.

The public API is the names below and the modules `strategies`, `library` and `visualization`.
"""

from importlib import import_module
from importlib.metadata import version
from types import ModuleType
from typing import TYPE_CHECKING

from qiskit_optdetect import strategies
from qiskit_optdetect.answer import Answer
from qiskit_optdetect.certificate import Certificate
from qiskit_optdetect.channels import ChannelDiscrimination, ChannelResult
from qiskit_optdetect.discrimination import OptimalDiscrimination
from qiskit_optdetect.ensemble import Ensemble
from qiskit_optdetect.exceptions import InvalidInputError, OptDetectError, OptDetectWarning
from qiskit_optdetect.execution.verification import Verification
from qiskit_optdetect.povm import POVM, NaimarkDilation, square_root_measurement
from qiskit_optdetect.programs import append_measurement
from qiskit_optdetect.reporting.evaluation import Evaluation
from qiskit_optdetect.result import DiscriminationResult
from qiskit_optdetect.sweeps import verify_all
from qiskit_optdetect.synthesis.metadata import decode_counts

if TYPE_CHECKING:
    from qiskit_optdetect import library, visualization  # noqa: F401

_ON_DEMAND = ("library", "visualization")

__version__ = version("qiskit-optdetect")

__all__ = [
    "POVM",
    "Answer",
    "Certificate",
    "ChannelDiscrimination",
    "ChannelResult",
    "DiscriminationResult",
    "Ensemble",
    "Evaluation",
    "InvalidInputError",
    "NaimarkDilation",
    "OptDetectError",
    "OptDetectWarning",
    "OptimalDiscrimination",
    "Verification",
    "append_measurement",
    "decode_counts",
    "square_root_measurement",
    "strategies",
    "verify_all",
]


def __getattr__(name: str) -> ModuleType:
    """Import the modules that not everyone needs when they are first used."""
    if name not in _ON_DEMAND:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return import_module(f"{__name__}.{name}")


def __dir__() -> list[str]:
    return sorted({*globals(), *_ON_DEMAND})
