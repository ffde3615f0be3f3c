"""What the results for states and for channels share."""

import os
from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

from qiskit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2

from qiskit_optdetect.certificate import Certificate
from qiskit_optdetect.core import progress
from qiskit_optdetect.core.formats import ForgetsCaches, Plain
from qiskit_optdetect.core.linalg import Array, read_only
from qiskit_optdetect.devices.runner import Runner
from qiskit_optdetect.execution import counting, verifying
from qiskit_optdetect.execution.verification import Verification
from qiskit_optdetect.reporting import storage, summaries
from qiskit_optdetect.reporting.tables import Summarised
from qiskit_optdetect.solvers.channels.solved import SolvedChannels
from qiskit_optdetect.solvers.solved import Solved
from qiskit_optdetect.strategies.scoring import Strategy
from qiskit_optdetect.synthesis.layout.placement import Layout


@dataclass(frozen=True, eq=False, repr=False)
class ResultBase(Summarised, ForgetsCaches):
    """A result for states or for channels. For channels, the states are what leaves the box."""

    _solved: Solved | SolvedChannels
    #: What is told apart: a "state" or a "channel".
    _item: ClassVar[str]

    @property
    @abstractmethod
    def _detector(self) -> Solved:
        """The solved problem of the states that are measured."""

    @abstractmethod
    def _plan(self, runner: Runner, circuit: QuantumCircuit | None) -> verifying.Plan: ...

    @cached_property
    def certificate(self) -> Certificate:
        """The proof that no measurement does better, and for channels no probe either."""
        return Certificate(self._solved)

    @property
    def strategy(self) -> Strategy:
        """What was optimised."""
        return self._detector.strategy

    @property
    def confusion_matrix(self) -> Array:
        """P(j|i), with a row for each state or channel and a column for each outcome."""
        return read_only(self._detector.confusion)

    @property
    def success_probability(self) -> float:
        """The probability of a right answer: Σ p_i P(i|i) unless the strategy says otherwise."""
        return self._detector.probability("success")

    @property
    def inconclusive_probability(self) -> float:
        """The probability of "don't know"; 0 if the strategy has no such outcome."""
        return self._detector.probability("inconclusive")

    @property
    def error_probability(self) -> float:
        """The probability of a wrong answer.

        It keeps its leading digits when it is tiny. For minimum error on pure states, it is within
        1% of the least possible error down to 1e-20. An error below 1e-28 is given as 0.
        """
        return self._detector.probability("error")

    @property
    def objective_value(self) -> float:
        """The strategy's own objective."""
        return self._detector.objective

    def to_dict(self) -> Plain:
        """The strategy, its parameters and the figures, as plain values for JSON and pandas.

        `confusion_matrix` is None for more than 1,000 states.

        Example:
            >>> round(OptimalDiscrimination(["0", "+"]).solve().to_dict()["error_probability"], 6)
            0.146447
        """
        return summaries.as_plain(self._solved)

    @progress.shown("verifying")
    def verify(
        self,
        shots: int = 10_000,
        *,
        backend: BackendV2 | None = None,
        sampler: BaseSamplerV2 | None = None,
        circuit: QuantumCircuit | None = None,
        layout: Layout = None,
        seed: int | None = None,
    ) -> Verification:
        """Send each state or channel `shots` times, measure, and compare with the prediction.

        A gate in the box runs as it is. On Aer, any other channel runs as a noise instruction. On a
        device, it is imitated by gates on further qubits, which are never read.

        Args:
            shots: How often each state or channel is sent.
            backend: Where to run. By default that is an ideal Aer simulator. A real device gets a
                job.
            sampler: A Sampler V2 to run on instead of `backend`. The circuits are compiled for its
                backend.
            circuit: The measurement to run, in any form of circuit that `evaluate` takes. By
                default it is the exact circuit for the backend. The counts are compared with the
                prediction for this circuit. A circuit from `tune` is compared with the counts that
                `tune` observed. A result for channels takes none.
            layout: The device's qubit for each qubit of the circuit. Any that it does not need stay
                unused. By default a circuit that was made or transpiled for some qubits stays on
                them, and otherwise the best ones are chosen.
            seed: Makes a simulation repeatable. A sampler of your own keeps its own seed.

        Raises:
            InvalidInputError: The backend cannot run the circuit, the circuit is for other states,
                or the run would take too long.

        Example:
            >>> OptimalDiscrimination(["0", "1"]).solve().verify(shots=100).success_rate
            1.0
        """
        runner = Runner.resolve(backend, sampler)
        return verifying.verify(self._plan(runner, circuit), shots, runner, layout, seed)

    @progress.shown("building the pubs")
    def verification_pubs(
        self,
        shots: int = 10_000,
        *,
        backend: BackendV2 | None = None,
        sampler: BaseSamplerV2 | None = None,
        circuit: QuantumCircuit | None = None,
        layout: Layout = None,
        seed: int | None = None,
    ) -> list[tuple[QuantumCircuit, None, int]]:
        """Prepare the work of `verify` for a sampler, without submitting anything.

        A pub is one circuit with its number of shots. Run the pubs yourself, and pass the job's
        result to `analyze`. Every pub asks for `shots`, so the pubs of several results can share a
        job. A mixed state has a pub for each of its eigenvectors.

        Args:
            shots: How often each state or channel is sent.
            backend: The device to compile the circuits for. By default that is an ideal Aer
                simulator.
            sampler: The Sampler V2 that will run the pubs, instead of `backend`. Its options enter
                the prediction.
            circuit: The measurement to run. By default it is the exact circuit for the backend. A
                result for channels takes none.
            layout: The device's qubit for each qubit of the circuit. Any that it does not need stay
                unused. By default a circuit that was made or transpiled for some qubits stays on
                them, and otherwise the best ones are chosen.
            seed: Fixes how the shots of a mixed state are shared among its eigenvectors.

        Example:
            >>> from qiskit_aer.primitives import SamplerV2
            >>> result = OptimalDiscrimination(["0", "1"]).solve()
            >>> job = SamplerV2().run(result.verification_pubs(shots=100))
            >>> result.analyze(job.result()).success_rate
            1.0
        """
        runner = Runner.resolve(backend, sampler, is_deferred=True)
        return verifying.pubs(self._plan(runner, circuit), shots, runner, layout, seed)

    def analyze(self, job_result: Iterable[object]) -> Verification:
        """Compare counts with the prediction. They come from `verification_pubs` or from a lab.

        This also works in another process, on a result that was loaded from a file.

        Args:
            job_result: For `verification_pubs`, pass ``job.result()``. If there were several jobs,
                pass a list of the jobs, of their results, or of all their pub results. Pubs of
                other results are passed over. For counts from a lab, pass a table with a row for
                each state or channel and a column for each outcome, or a dict with such a row under
                each label.

        Raises:
            InvalidInputError: Pubs of this result are missing, or the table has the wrong shape.

        Example:
            >>> result = OptimalDiscrimination(["0", "+"]).solve()
            >>> result.analyze([[850, 150], [70, 430]]).consistent
            True
        """
        return Verification(counting.count(self._detector, job_result, self._item))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to a file, in a format that every later release can read.

        The file is replaced in one step, and holds no pickled data.

        Args:
            path: The name of the file. No suffix is added.

        Raises:
            InvalidInputError: The file cannot be written. One that was there stays whole.

        Example:
            >>> OptimalDiscrimination(["0", "+"]).solve().save("result.npz")
        """
        storage.save(path, self._solved)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read what `save` wrote, and recheck its certificate.

        Args:
            path: The name of a file that `save` wrote.

        Raises:
            InvalidInputError: The file is missing, foreign, damaged or from a newer release.

        Example:
            >>> from qiskit_optdetect import DiscriminationResult
            >>> OptimalDiscrimination(["0", "+"]).solve().save("result.npz")
            >>> DiscriminationResult.load("result.npz").ensemble.labels
            ('0', '+')
        """
        return cls(storage.load(path, cls._item))
