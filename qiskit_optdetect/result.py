"""A solved problem, and everything that can be made from it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

from qiskit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2

from qiskit_optdetect.core import progress, tolerances
from qiskit_optdetect.core.limits import generator, real_number
from qiskit_optdetect.core.linalg import Array, read_only
from qiskit_optdetect.devices.runner import Runner
from qiskit_optdetect.ensemble import Ensemble
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.execution import choice, survival, tuning, verifying
from qiskit_optdetect.execution.state_experiment import StateExperiment
from qiskit_optdetect.inputs.conversion import StateLike
from qiskit_optdetect.povm import POVM
from qiskit_optdetect.reporting import summaries
from qiskit_optdetect.reporting.evaluation import Evaluation
from qiskit_optdetect.reporting.tables import Summary
from qiskit_optdetect.result_base import ResultBase
from qiskit_optdetect.solvers.solved import Solved
from qiskit_optdetect.solvers.two_parties.solved import SolvedForTwoParties
from qiskit_optdetect.synthesis import user_circuits
from qiskit_optdetect.synthesis.box import Box
from qiskit_optdetect.synthesis.family import CircuitRequest, Measured
from qiskit_optdetect.synthesis.layout.coupling import Coupling
from qiskit_optdetect.synthesis.layout.placement import Layout, Site
from qiskit_optdetect.synthesis.methods import EFFORTS, Method, checked_options
from qiskit_optdetect.synthesis.readable.named_gates import with_named_gates
from qiskit_optdetect.synthesis.selection import CircuitSelector


@dataclass(frozen=True, eq=False, repr=False)
class DiscriminationResult(ResultBase):
    """The optimal measurement for an ensemble. Immutable.

    Every figure comes from `povm` by the Born rule, P(j|i) = Tr(ρ_i Π_j). Outcome i means
    "it was state i", and an inconclusive outcome, where there is one, is last.

    Example:
        >>> result = OptimalDiscrimination(["0", "+", "1"], [0.1, 0.6, 0.3]).solve()
        >>> round(result.success_probability, 6), result.povm.ranks
        (0.78541, (0, 1, 1))
    """

    _solved: Solved
    _item = "state"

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

    @cached_property
    def _circuits(self) -> CircuitSelector:
        return CircuitSelector(self._solved)

    @property
    def _detector(self) -> Solved:
        return self._solved

    def _plan(self, runner: Runner, circuit: QuantumCircuit | None) -> StateExperiment:
        return StateExperiment(self._circuits, circuit)

    def _summary(self) -> Summary:
        return summaries.of_result(self._solved)
