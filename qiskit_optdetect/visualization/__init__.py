"""Pictures of results. They need the `plot` extra; matplotlib is imported at the first call.

Each function draws into `ax`, or into a new figure, and returns the figure.
"""

from qiskit_optdetect.visualization.charts import (
    plot_confusion_matrix,
    plot_gate_budget,
    plot_verification,
)
from qiskit_optdetect.visualization.geometry import plot_bloch, plot_vectors

__all__ = [
    "plot_bloch",
    "plot_confusion_matrix",
    "plot_gate_budget",
    "plot_vectors",
    "plot_verification",
]
