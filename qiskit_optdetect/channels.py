"""Which operation is in the box: the best probe, the best measurement, and one circuit."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2
from qiskit.quantum_info import DensityMatrix, Statevector

from qiskit_optdetect.certificate import Certificate
from qiskit_optdetect.core import progress
from qiskit_optdetect.core.formats import Plain
from qiskit_optdetect.core.limits import whole_number
from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.devices.runner import Runner
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.execution import channel_experiment, counting, verifying
from qiskit_optdetect.execution.channel_experiment import ChannelExperiment
from qiskit_optdetect.execution.verification import Verification
from qiskit_optdetect.inputs.channels.channel_sets import read_channels, read_probe
from qiskit_optdetect.inputs.conversion import StateLike
from qiskit_optdetect.povm import POVM
from qiskit_optdetect.reporting import storage, summaries
from qiskit_optdetect.result import DiscriminationResult
from qiskit_optdetect.solvers import caveats
from qiskit_optdetect.solvers.channels import methods as solvers
from qiskit_optdetect.solvers.channels.solved import SolvedChannels
from qiskit_optdetect.solvers.progress import reporting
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
class ChannelResult:
    """The best experiment for telling channels apart. Immutable.

    Example:
        >>> result = ChannelDiscrimination(["I", "S"]).solve()
        >>> round(result.success_probability, 6), result.probe.probabilities().round(6)
        (0.853553, array([0.5, 0.5]))
    """

    _solved: SolvedChannels

    @property
    def success_probability(self) -> float:
        """The probability of naming the right channel."""
        return self.detector.success_probability

    @property
    def error_probability(self) -> float:
        """The probability of naming a wrong one."""
        return self.detector.error_probability

    @cached_property
    def certificate(self) -> Certificate:
        """The proof that no probe and no measurement do better."""
        return Certificate(self._solved)

    @property
    def strategy(self) -> Strategy:
        """What was optimised."""
        return self.detector.strategy

    @property
    def objective_value(self) -> float:
        """The strategy's own objective."""
        return self.detector.objective_value

    @property
    def inconclusive_probability(self) -> float:
        """The probability of "don't know"; 0 if the strategy has no such outcome."""
        return self.detector.inconclusive_probability

    @property
    def confusion_matrix(self) -> Array:
        """P(j|i), with a row for each channel and a column for each outcome."""
        return self.detector.confusion_matrix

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

    @progress.shown("verifying")
    def verify(
        self,
        shots: int = 10_000,
        *,
        backend: BackendV2 | None = None,
        sampler: BaseSamplerV2 | None = None,
        layout: Layout = None,
        seed: int | None = None,
    ) -> Verification:
        """Run the experiment with each channel in the box, and compare with the prediction.

        Gates run as they are. On Aer, any other channel runs as a noise instruction. On a device,
        it is imitated by gates on further qubits, which are never read.

        Args:
            shots: How often the experiment runs with each channel.
            backend: Where to run. By default that is an ideal Aer simulator. A real device gets a
                job.
            sampler: A Sampler V2 to run on instead of `backend`. The circuits are compiled for its
                backend.
            layout: The device's qubit for each qubit of the circuit. Any that it does not need stay
                unused. By default the best qubits are chosen.
            seed: Makes a simulation repeatable. A sampler of your own keeps its own seed.

        Raises:
            InvalidInputError: The backend cannot run the circuits, or that would take too long.

        Example:
            >>> ChannelDiscrimination(["I", "X", "Y", "Z"]).solve().verify(shots=100).success_rate
            1.0
        """
        runner = Runner.resolve(backend, sampler)
        plan = ChannelExperiment(self._solved, self.detector._circuits, runner)
        return verifying.verify(plan, shots, runner, layout, seed)

    @progress.shown("building the pubs")
    def verification_pubs(
        self,
        shots: int = 10_000,
        *,
        backend: BackendV2 | None = None,
        sampler: BaseSamplerV2 | None = None,
        layout: Layout = None,
        seed: int | None = None,
    ) -> list[tuple[QuantumCircuit, None, int]]:
        """Prepare the work of `verify` for a sampler, without submitting anything.

        A pub is one circuit with its number of shots. Run the pubs yourself, and pass the job's
        result to `analyze`.

        Args:
            shots: How often the experiment runs with each channel.
            backend: The device to compile the circuits for. By default that is an ideal Aer
                simulator.
            sampler: The Sampler V2 that will run the pubs, instead of `backend`. Its options enter
                the prediction.
            layout: The device's qubit for each qubit of the circuit. Any that it does not need stay
                unused. By default the best qubits are chosen.
            seed: Has no effect on the pubs, because nothing is drawn at random for channels.

        Example:
            >>> from qiskit_aer.primitives import SamplerV2
            >>> result = ChannelDiscrimination(["I", "X"]).solve()
            >>> job = SamplerV2().run(result.verification_pubs(shots=100))
            >>> result.analyze(job.result()).success_rate
            1.0
        """
        runner = Runner.resolve(backend, sampler, is_deferred=True)
        plan = ChannelExperiment(self._solved, self.detector._circuits, runner)
        return verifying.pubs(plan, shots, runner, layout, seed)

    def analyze(self, job_result: Iterable[object]) -> Verification:
        """Compare counts with the prediction. They come from `verification_pubs` or from a lab.

        Args:
            job_result: For `verification_pubs`, pass ``job.result()``, or a list of all the jobs.
                For counts from a lab, pass a table with a row for each channel and a column for
                each outcome.

        Raises:
            InvalidInputError: Pubs of this result are missing, or the table has the wrong shape.

        Example:
            >>> ChannelDiscrimination(["I", "S"]).solve().analyze([[85, 15], [14, 86]]).consistent
            True
        """
        return Verification(counting.count(self._solved.detector, job_result, "channel"))

    def to_dict(self) -> Plain:
        """The figures as plain values, for JSON and pandas.

        Example:
            >>> ChannelDiscrimination(["I", "S"], uses=2).solve().to_dict()["reference_qubits"]
            0
        """
        return summaries.channels_as_plain(self._solved)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to a file, in a format that every later release can read.

        The file is replaced in one step, and holds no pickled data.

        Args:
            path: The name of the file. No suffix is added.

        Raises:
            InvalidInputError: The file cannot be written. One that was there stays whole.

        Example:
            >>> ChannelDiscrimination(["I", "S"]).solve().save("gates.npz")
        """
        storage.save_channels(path, self._solved)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> ChannelResult:
        """Read what `save` wrote, and recheck its certificate.

        Args:
            path: The name of a file that `save` wrote.

        Raises:
            InvalidInputError: The file is missing, foreign, damaged or from a newer release.

        Example:
            >>> ChannelDiscrimination(["I", "X"]).solve().save("gates.npz")
            >>> round(ChannelResult.load("gates.npz").success_probability, 6)
            1.0
        """
        return cls(storage.load_channels(path))

    def __getstate__(self) -> dict[str, SolvedChannels]:
        return {"_solved": self._solved}  # Not the circuits.

    def __repr__(self) -> str:
        return summaries.of_channels(self._solved).text()

    def _repr_html_(self) -> str:
        return summaries.of_channels(self._solved).html()


AnyResult: TypeAlias = DiscriminationResult | ChannelResult
"""A result for states or for channels."""
