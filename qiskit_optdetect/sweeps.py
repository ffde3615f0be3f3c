"""Verify many results in one experiment."""

from collections.abc import Iterable, Mapping
from typing import TypeVar

from qiskit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2

from qiskit_optdetect.channels import ChannelResult
from qiskit_optdetect.core import progress
from qiskit_optdetect.devices.runner import Runner
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.execution import verifying
from qiskit_optdetect.execution.verification import Verification
from qiskit_optdetect.result import DiscriminationResult
from qiskit_optdetect.result_base import ResultBase
from qiskit_optdetect.synthesis.layout.placement import Layout

_ItemT = TypeVar("_ItemT")


@progress.shown("verifying")
def verify_all(
    results: Iterable[DiscriminationResult | ChannelResult],
    shots: int = 10_000,
    *,
    backend: BackendV2 | None = None,
    sampler: BaseSamplerV2 | None = None,
    circuits: Iterable[QuantumCircuit | None] | None = None,
    layout: Layout = None,
    seed: int | None = None,
) -> list[Verification]:
    """Verify each result, on the same qubits and in as few jobs as the device allows.

    The results' circuits take turns, so that a drift of the device does not look like a trend.
    Every result is checked before anything is sent. An interrupted run can be resumed, as for
    `DiscriminationResult.verify`.

    Args:
        results: Results for states or for channels, such as the points of a sweep.
        shots: How often each state or channel of each result is sent.
        backend: Where to run. By default that is an ideal Aer simulator.
        sampler: A Sampler V2 to run on instead of `backend`.
        circuits: For each result, the measurement to run, or None for its exact circuit. A result
            for channels takes only None.
        layout: The device's qubit for each qubit of a circuit. A narrower circuit takes the first
            of them. By default the best qubits for the widest circuit are chosen, but a circuit
            that was made for some qubits stays on them.
        seed: Makes a simulation repeatable. A sampler of your own keeps its own seed.

    Returns:
        One `Verification` for each result, in their order.

    Raises:
        InvalidInputError: A result cannot be run. The message gives its index.

    Example:
        >>> results = [OptimalDiscrimination(["0", other]).solve() for other in "+1"]
        >>> [round(run.ideal, 3) for run in verify_all(results, shots=100)]
        [0.854, 1.0]
    """
    runner = Runner.resolve(backend, sampler)
    results = _listed(results, "results")
    circuits = [None] * len(results) if circuits is None else _listed(circuits, "circuits")
    if len(circuits) != len(results):
        raise InvalidInputError(
            f"circuits has {len(circuits)} entries, but there are {len(results)} results. Pass a "
            "circuit or None for each."
        )
    plans: list[verifying.Plan] = []
    for index, (result, circuit) in enumerate(zip(results, circuits)):
        if not isinstance(result, ResultBase):
            raise InvalidInputError(
                f"results[{index}] is a {type(result).__name__}. Pass what solve() returned."
            )
        with verifying.naming(index):
            plans.append(result._plan(runner, circuit))
    return verifying.verify_all(plans, shots, runner, layout, seed) if plans else []


def _listed(items: Iterable[_ItemT], name: str) -> list[_ItemT]:
    if isinstance(items, QuantumCircuit | Mapping) or not isinstance(items, Iterable):
        raise InvalidInputError(f"{name} is a {type(items).__name__}. Pass a list.")
    return list(items)
