"""Which operation is in the box: the best probe, the best measurement, and one circuit."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit
from qiskit.providers import BackendV2
from qiskit.quantum_info import DensityMatrix, Statevector

from qiskit_optdetect.core import progress
from qiskit_optdetect.core.limits import whole_number
from qiskit_optdetect.devices.runner import Runner
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.execution import channel_experiment
from qiskit_optdetect.execution.channel_experiment import ChannelExperiment
from qiskit_optdetect.inputs.channels.channel_sets import read_channels, read_probe
from qiskit_optdetect.inputs.conversion import StateLike
from qiskit_optdetect.povm import POVM
from qiskit_optdetect.reporting import summaries
from qiskit_optdetect.reporting.tables import Summary
from qiskit_optdetect.result import DiscriminationResult
from qiskit_optdetect.result_base import ResultBase
from qiskit_optdetect.solvers import caveats
from qiskit_optdetect.solvers.channels import methods as solvers
from qiskit_optdetect.solvers.channels.solved import SolvedChannels
from qiskit_optdetect.solvers.progress import reporting
from qiskit_optdetect.solvers.solved import Solved
from qiskit_optdetect.strategies.names import as_strategy
from qiskit_optdetect.strategies.scoring import Strategy
from qiskit_optdetect.synthesis import methods
from qiskit_optdetect.synthesis.layout.placement import Layout, Site


class ChannelDiscrimination:
    """The problem of telling which of several known gates or noise channels is in a box.

    Maximise Σ p_i Tr[Π_i (Φ_i ⊗ id)(ψ)] over POVMs Π and over probes ψ, which may be entangled
    with a reference that stays outside the box.

    Args:
        channels: Two or more gates, circuits, `Operator`s, gate labels such as ``"X"``, Qiskit
            channels, Aer `QuantumError`s, unitary matrices or lists of Kraus operators. A `POVM` is
            a box whose outcome is seen. Values up to 2.5% off are repaired with a warning. In a
            dict, the keys are their labels.
        priors: The probability of each channel. Equal by default.
        labels: A name for each channel.
        uses: How often the box is used.
        strategy: A criterion from `qiskit_optdetect.strategies`, or its name, such as
            ``"unambiguous"``. The default is minimum error. `ppt` and `OneWayLOCC` are refused, and
            `MaximumConfidence` needs a fixed `probe`.
        adaptive: Let the uses follow one another, with any operations between them. By default they
            stand side by side, on different qubits.
        probe: A state to send instead of the best one. Its first qubits are the inputs of the uses,
            and any further ones are the reference.
        project: Replace each item by the nearest channel, and say how far it moved. This suits
            estimates from tomography.
        reference_qubits: The most reference qubits that the probe may have. With 0, all of the
            probe goes into the box. The probe is then the best that a local search finds, and the
            certificate's bound is the optimum with any reference. It needs uses side by side, and a
            strategy without constraints.

    Raises:
        InvalidInputError: An item is no channel, the sizes differ, or the problem is too large.

    Example:
        >>> result = ChannelDiscrimination(["I", "X", "Y", "Z"]).solve()
        >>> round(result.success_probability, 6), result.probe.num_qubits
        (1.0, 2)
    """

    def __init__(
        self,
        channels: Iterable[object] | Mapping[str, object],
        priors: ArrayLike | None = None,
        *,
        labels: Iterable[object] | None = None,
        uses: int = 1,
        strategy: Strategy | str | None = None,
        adaptive: bool = False,
        probe: StateLike | None = None,
        project: bool = False,
        reference_qubits: int | None = None,
    ) -> None:
        for name, flag in (("adaptive", adaptive), ("project", project)):
            if not isinstance(flag, bool | np.bool_):
                raise InvalidInputError(f"{name} is {flag!r}. Pass True or False.")
        count = whole_number(uses, "uses", 1)
        found = read_channels(channels, priors, labels, count, bool(adaptive), bool(project))
        fixed = None if probe is None else read_probe(probe, found)
        if reference_qubits is not None:
            reference_qubits = whole_number(reference_qubits, "reference_qubits", 0)
        criterion = as_strategy(strategy, found.labels)
        self._problem = solvers.ChannelProblem.of(found, criterion, fixed, reference_qubits)

    def __repr__(self) -> str:
        channels = self._problem.channels
        return f"<ChannelDiscrimination of {len(channels)} channels, uses={channels.uses}>"

    def solve(self, *, progress: bool = False) -> ChannelResult:
        """Find the best probe and measurement, and prove that no others do better.

        If the certified gap is above 1e-8, or 1e-5 for three adaptive uses, a warning gives it.

        Args:
            progress: Show a progress bar at once. Otherwise a terminal or a notebook gets one after
                3 seconds, unless the environment has OPTDETECT_PROGRESS=0.

        Raises:
            InvalidInputError: No experiment meets the strategy's constraints.

        Example:
            >>> from qiskit_aer.noise import depolarizing_error
            >>> problem = ChannelDiscrimination(["I", depolarizing_error(0.4, 1)])
            >>> round(problem.solve().success_probability, 6)
            0.65
        """
        with reporting(self._problem.aim, progress) as report:
            best = solvers.solve(self._problem, report)
            report(0, best.gap)
        caveats.warn_of_channels(self._problem, best)
        return ChannelResult(best)


@dataclass(frozen=True, eq=False, repr=False)
class ChannelResult(ResultBase):
    """The best experiment for telling channels apart. Immutable.

    Example:
        >>> result = ChannelDiscrimination(["I", "S"]).solve()
        >>> round(result.success_probability, 6), result.probe.probabilities().round(6)
        (0.853553, array([0.5, 0.5]))
    """

    _solved: SolvedChannels
    _item = "channel"

    @property
    def povm(self) -> POVM:
        """The measurement at the end, on the outputs and then the reference."""
        return self.detector.povm

    @property
    def probe(self) -> Statevector | DensityMatrix:
        """The state to send: the inputs of each use, or of the first, and then the reference."""
        scheme = self._solved.scheme
        dims = scheme.probe_dims(self._solved.channels)
        kets = scheme.parts.reshape(len(scheme.parts), -1)
        if len(kets) == 1:
            return Statevector(kets[0].copy(), dims)
        return DensityMatrix(kets.T @ kets.conj(), dims)

    @cached_property
    def detector(self) -> DiscriminationResult:
        """The result for the states that come out: the outputs first, and then the reference."""
        return DiscriminationResult(self._solved.detector)

    @progress.shown("building the circuit")
    def to_circuit(
        self,
        unknown: object,
        method: methods.Method = "auto",
        *,
        backend: BackendV2 | None = None,
        layout: Layout = None,
        named_gates: bool = False,
    ) -> QuantumCircuit:
        """Build the whole experiment: prepare the probe, apply `unknown`, and measure.

        Each use of the box stands between barriers. With adaptive uses, the operations between the
        uses are included. All qubits start in 0, and `decode_counts` turns the bits into outcomes.

        Args:
            unknown: One use of the box: an instruction, or a channel in any form that the problem
                takes. If the channel's input and output differ in size, it has as many qubits as
                the larger of the two. Its first qubits are the inputs and the outputs, and the
                others start in 0.
            method: How the measurement becomes gates. "auto" takes the shortest circuit that a
                brief search finds. "analytic" does not search, and "fitted" searches for longer.
                "dynamic" measures in mid-circuit, and needs one ancilla at most.
            backend: A device to fit the circuit to. The chosen qubits are listed in
                ``metadata["layout"]``.
            layout: The device's qubit for each qubit of the circuit. Any that it does not need stay
                unused. By default the best qubits are chosen.
            named_gates: Spell the circuit with `h`, `x`, `s`, `ry` and so on, instead of `u`.

        Raises:
            InvalidInputError: `unknown` has another size, or the channels are not on qubits.

        Example:
            >>> from qiskit.circuit.library import YGate
            >>> ChannelDiscrimination(["I", "X", "Y", "Z"]).solve().to_circuit(YGate()).num_qubits
            2
        """
        methods.checked_options(method, None, methods.EXACT_METHODS)
        return channel_experiment.whole_circuit(
            self._solved,
            self.detector._circuits,
            unknown,
            methods.EFFORTS[method],
            Site.of(backend, layout=layout),
            named_gates,
        )

    @property
    def _detector(self) -> Solved:
        return self._solved.detector

    def _plan(self, runner: Runner, circuit: QuantumCircuit | None) -> ChannelExperiment:
        if circuit is not None:
            raise InvalidInputError("Results for channels take no circuit. Pass None for it.")
        return ChannelExperiment(self._solved, self.detector._circuits, runner)

    def _summary(self) -> Summary:
        return summaries.of_channels(self._solved)


AnyResult: TypeAlias = DiscriminationResult | ChannelResult
