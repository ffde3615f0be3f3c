"""A solved problem, and everything that can be made from it."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

from qiskit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2

from qiskit_optdetect.certificate import Certificate
from qiskit_optdetect.core import progress, tolerances
from qiskit_optdetect.core.formats import Plain
from qiskit_optdetect.core.limits import generator, real_number
from qiskit_optdetect.core.linalg import Array, read_only
from qiskit_optdetect.devices.runner import Runner
from qiskit_optdetect.ensemble import Ensemble
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.execution import choice, counting, survival, tuning, verifying
from qiskit_optdetect.execution.state_experiment import StateExperiment
from qiskit_optdetect.execution.verification import Verification
from qiskit_optdetect.inputs.conversion import StateLike
from qiskit_optdetect.povm import POVM
from qiskit_optdetect.reporting import storage, summaries
from qiskit_optdetect.reporting.evaluation import Evaluation
from qiskit_optdetect.solvers.solved import Solved
from qiskit_optdetect.solvers.two_parties.solved import SolvedForTwoParties
from qiskit_optdetect.strategies.scoring import Strategy
from qiskit_optdetect.synthesis import user_circuits
from qiskit_optdetect.synthesis.box import Box
from qiskit_optdetect.synthesis.family import CircuitRequest, Measured
from qiskit_optdetect.synthesis.layout.coupling import Coupling
from qiskit_optdetect.synthesis.layout.placement import Layout, Site
from qiskit_optdetect.synthesis.methods import EFFORTS, Method, checked_options
from qiskit_optdetect.synthesis.readable.named_gates import with_named_gates
from qiskit_optdetect.synthesis.selection import CircuitSelector


@dataclass(frozen=True, eq=False, repr=False)
class DiscriminationResult:
    """The optimal measurement for an ensemble. Immutable.

    Every figure comes from `povm` by the Born rule, P(j|i) = Tr(ρ_i Π_j). Outcome i means
    "it was state i", and an inconclusive outcome, where there is one, is last.

    Example:
        >>> result = OptimalDiscrimination(["0", "+", "1"], [0.1, 0.6, 0.3]).solve()
        >>> round(result.success_probability, 6), result.povm.ranks
        (0.78541, (0, 1, 1))
    """

    _solved: Solved

    @cached_property
    def certificate(self) -> Certificate:
        """The proof of optimality."""
        return Certificate(self._solved)

    @property
    def strategy(self) -> Strategy:
        """What was optimised."""
        return self._solved.strategy

    @property
    def solver(self) -> str:
        """The name of the CVXPY solver that was used, or "native"."""
        return self._solved.solution.solver

    @cached_property
    def ensemble(self) -> Ensemble:
        """The states, priors and labels."""
        return Ensemble._around(self._solved.source)

    @cached_property
    def povm(self) -> POVM:
        """The optimal measurement.

        The states may leave a part of the space empty. The projector on that part is added to the
        inconclusive outcome if there is one, and else to an outcome of the highest rank.
        """
        povm = POVM._around(self._solved.measurement)
        povm._box = Box(self._solved.measurement, self._circuits)
        return povm

    @property
    def protocol(self) -> tuple[POVM, list[POVM]] | None:
        """For `OneWayLOCC`, the two stages of `povm`; otherwise None.

        They are the first party's POVM, and the second party's for each of its outcomes. Each acts
        on its party's subsystems, in ascending order.
        """
        if not (isinstance(self._solved, SolvedForTwoParties) and self._solved.scoring.is_one_way):
            return None
        first, replies = self._solved.stages()
        return POVM._around(first), [POVM._around(reply) for reply in replies]

    @property
    def confusion_matrix(self) -> Array:
        """P(j|i), with a row for each state that is sent and a column for each outcome."""
        return read_only(self._solved.confusion)

    @property
    def success_probability(self) -> float:
        """The probability of a right answer: Σ p_i P(i|i) unless the strategy says otherwise."""
        return self._solved.probability("success")

    @property
    def inconclusive_probability(self) -> float:
        """The probability of "don't know"; 0 if the strategy has no such outcome."""
        return self._solved.probability("inconclusive")

    @property
    def error_probability(self) -> float:
        """The probability of a wrong answer.

        It keeps its leading digits when it is tiny. For minimum error on pure states, it is within
        1% of the least possible error down to 1e-20. An error below 1e-28 is given as 0.
        """
        return self._solved.probability("error")

    @property
    def objective_value(self) -> float:
        """The strategy's own objective."""
        return self._solved.objective

    @property
    def confidences(self) -> Array:
        """For each conclusive outcome, the probability that it is right; NaN if it never occurs."""
        return read_only(
            self._solved.scoring.confidences(self.ensemble.priors, self.confusion_matrix)
        )

    @property
    def least_favorable_priors(self) -> Array | None:
        """For `Minimax` and `WorstCase`, the priors that make the problem hardest; else None.

        Only the states that do worst have any weight. Under `false_alarm`, the weights are on the
        second family.
        """
        priors = self._solved.least_favorable_priors
        return None if priors is None else read_only(priors)

    @progress.shown("building the circuit")
    def to_circuit(
        self,
        method: Method | Literal["noise_aware"] = "auto",
        *,
        backend: BackendV2 | None = None,
        max_two_qubit_gates: int | None = None,
        coupling_map: Coupling = None,
        layout: Layout = None,
        named_gates: bool = False,
    ) -> QuantumCircuit:
        """The measurement as a circuit: system qubits first, then ancillas that start in 0.

        An exact circuit is checked to equal `povm` within 1e-8 on the span of the states.
        `decode_counts` turns its bits into outcomes. A circuit within a budget meets the
        strategy's constraints without noise. One from "noise_aware" meets them under the
        backend's noise model.

        Args:
            method: How the measurement becomes gates. "auto" takes the shortest circuit that a
                brief search finds. "analytic" does not search, and "fitted" searches for longer.
                "dynamic" measures in mid-circuit, and needs one ancilla at most. "noise_aware"
                takes whichever circuit does best under the backend's noise model.
            backend: A device to fit the circuit to. The chosen qubits are listed in
                ``metadata["layout"]``. You get a warning if the circuit is predicted to break the
                strategy's constraint there, or to lose over half of its advantage over guessing.
            max_two_qubit_gates: A budget. If the exact circuit has more two-qubit gates, you get
                the best circuit found within the budget, and ``metadata["success_probability"]``
                says what it achieves. On more than 12 qubits a budget needs product states, and
                each qubit is then read alone.
            coupling_map: The pairs among the circuit's qubits that may share a gate.
            layout: The device's qubit for each qubit of the circuit. Any that it does not need stay
                unused. By default the best qubits are chosen.
            named_gates: Spell the circuit with `h`, `x`, `s`, `ry` and so on, instead of `u`.

        Raises:
            InvalidInputError: An argument is invalid, the circuit would be too large, or no
                such circuit meets the strategy's constraints. A strategy that allows no error
                at all has only its exact circuit.

        Example:
            >>> from qiskit_optdetect.library import bell
            >>> OptimalDiscrimination(bell()).solve().to_circuit().count_ops()["cx"]
            1
        """
        budget = checked_options(method, max_two_qubit_gates, (*EFFORTS, choice.NOISE_AWARE))
        request = CircuitRequest(Site.of(backend, coupling_map, layout), max_gates=budget)
        if method == choice.NOISE_AWARE:
            record = choice.under_noise(self._circuits, request)
        else:
            if budget is None:
                self._circuits.warn_of_spare_pieces()
            record = self._circuits.build(request._replace(effort=EFFORTS[method]))
            record = survival.assessed(self._circuits, record, request.site)
        return self._circuits.exported(with_named_gates(record) if named_gates else record)

    @progress.shown("scoring")
    def evaluate(
        self,
        povm_or_circuit: POVM | QuantumCircuit | Iterable[StateLike],
        table: Sequence[int] | Mapping[str, int] | None = None,
        *,
        tol: float = tolerances.GRADE,
    ) -> Evaluation:
        """Score any measurement on these states, under this strategy, against the optimum.

        Args:
            povm_or_circuit: A `POVM` or its elements, or a circuit. The states go on the circuit's
                first qubits, and further ones are ancillas in 0. A POVM may have a further outcome
                labelled "inconclusive", which counts as no right answer.
            table: The outcome for each value of a circuit's bits. By default the table in the
                circuit's metadata is used. If it has none, the value of the bits is the outcome.
            tol: How far the measurement may fall short of the optimum, or miss a constraint, and
                still be called optimal.

        Raises:
            InvalidInputError: The measurement is for another system, or has other outcomes.

        Example:
            >>> from math import pi
            >>> from qiskit import QuantumCircuit
            >>> homework = QuantumCircuit(1)
            >>> _ = homework.ry(pi / 4, 0), homework.measure_all()
            >>> OptimalDiscrimination(["0", "+"]).solve().evaluate(homework).is_optimal
            True
        """
        solved = self._solved
        tol = real_number(tol, "tol", 0)
        if isinstance(povm_or_circuit, QuantumCircuit):
            _, measured = user_circuits.for_problem(self._circuits, povm_or_circuit, table)
            if measured is None:
                raise InvalidInputError(
                    "circuit is too wide to follow on these states. Pass one that was made for "
                    "them, and not routed for a coupling_map."
                )
            return Evaluation(solved, measured, tol)
        if table is not None:
            raise InvalidInputError(
                "table goes with a circuit. Put a POVM's elements in the order of the outcomes."
            )
        povm = povm_or_circuit if isinstance(povm_or_circuit, POVM) else POVM(povm_or_circuit)
        return Evaluation(solved, Measured.of_povm(solved, povm._measurement), tol)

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
        """Prepare each state `shots` times, run the circuit, and compare with the prediction.

        Args:
            shots: How often each state is prepared and measured.
            backend: Where to run. By default that is an ideal Aer simulator. A real device gets a
                job.
            sampler: A Sampler V2 to run on instead of `backend`. The circuits are compiled for its
                backend.
            circuit: The measurement to run, in any form of circuit that `evaluate` takes. By
                default it is the exact circuit for the backend. The counts are compared with the
                prediction for this circuit. A circuit from `tune` is compared with the counts that
                `tune` observed.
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
        return verifying.verify(
            StateExperiment(self._circuits, circuit), shots, runner, layout, seed
        )

    @progress.shown("tuning")
    def tune(
        self,
        shots: int = 1000,
        *,
        backend: BackendV2 | None = None,
        sampler: BaseSamplerV2 | None = None,
        layout: Layout = None,
        seed: int | None = None,
    ) -> QuantumCircuit:
        """Run up to 12 candidate circuits on a device, and return the one that does best there.

        It needs no noise model. All candidates run in one batch, whose size is logged first. Two
        thirds of the shots choose the circuit, and the answer for each of its bit patterns. The
        last third gives ``metadata["measured_success_probability"]``. `verify` can later compare
        fresh shots with that third, to see whether the device has drifted.

        If the strategy bounds a figure, such as the error, only one third of the shots chooses the
        circuit. The other two thirds show with 95% confidence that the bound holds on the device.

        Args:
            shots: How often each state is sent through each candidate.
            backend: Where to run. By default that is an ideal Aer simulator. A real device gets a
                job.
            sampler: A Sampler V2 to run on instead of `backend`. The circuits are compiled for its
                backend.
            layout: The device's qubit for each qubit of the circuit. Any that it does not need stay
                unused. By default the best qubits are chosen.
            seed: Makes a simulation repeatable. A sampler of your own keeps its own seed.

        Raises:
            InvalidInputError: The strategy allows no error, no candidate meets its constraints,
                the states are entangled and on more than 12 qubits, or the run would take too long.

        Example:
            >>> circuit = OptimalDiscrimination(["0", "1"]).solve().tune(shots=30)
            >>> circuit.metadata["measured_success_probability"]
            1.0
        """
        runner = Runner.resolve(backend, sampler)
        site = verifying.site_of(runner, layout)
        return tuning.tuned(self._circuits, shots, runner, site, generator(seed))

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
            shots: How often each state is prepared and measured.
            backend: The device to compile the circuits for. By default that is an ideal Aer
                simulator.
            sampler: The Sampler V2 that will run the pubs, instead of `backend`. Its options enter
                the prediction.
            circuit: The measurement to run. By default it is the exact circuit for the backend.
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
        return verifying.pubs(StateExperiment(self._circuits, circuit), shots, runner, layout, seed)

    def analyze(self, job_result: Iterable[object]) -> Verification:
        """Compare counts with the prediction. They come from `verification_pubs` or from a lab.

        This also works in another process, on a result that was loaded from a file.

        Args:
            job_result: For `verification_pubs`, pass ``job.result()``. If there were several jobs,
                pass a list of the jobs, of their results, or of all their pub results. Pubs of
                other results are passed over. For counts from a lab, pass a table with a row for
                each state and a column for each outcome, or a dict with such a row under each
                state's label.

        Raises:
            InvalidInputError: Pubs of this result are missing, or the table has the wrong shape.

        Example:
            >>> result = OptimalDiscrimination(["0", "+"]).solve()
            >>> result.analyze([[850, 150], [70, 430]]).consistent
            True
        """
        return Verification(counting.count(self._solved, job_result, "state"))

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
    def load(cls, path: str | os.PathLike[str]) -> DiscriminationResult:
        """Read what `save` wrote, and recheck its certificate.

        Args:
            path: The name of a file that `save` wrote.

        Raises:
            InvalidInputError: The file is missing, foreign, damaged or from a newer release.

        Example:
            >>> OptimalDiscrimination(["0", "+"]).solve().save("result.npz")
            >>> DiscriminationResult.load("result.npz").ensemble.labels
            ('0', '+')
        """
        return cls(storage.load(path))

    def __getstate__(self) -> dict[str, Solved]:
        return {"_solved": self._solved}  # Not the circuits.

    def __repr__(self) -> str:
        return summaries.of_result(self._solved).text()

    def _repr_html_(self) -> str:
        return summaries.of_result(self._solved).html()

    @cached_property
    def _circuits(self) -> CircuitSelector:
        return CircuitSelector(self._solved)
