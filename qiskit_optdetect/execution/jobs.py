"""Submit the jobs of some experiments and collect them, without ever losing one."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Generic, TypeAlias, TypeVar

import numpy as np
from qiskit import QuantumCircuit
from qiskit.exceptions import QiskitError
from qiskit.primitives import BasePrimitiveJob, BaseSamplerV2, BitArray
from qiskit.providers import JobV1
from qiskit.result import Result

from qiskit_optdetect.core import progress, simulation
from qiskit_optdetect.devices.runner import SIMULATED_SHOTS, Runner
from qiskit_optdetect.devices.vendors import MAX_BROADCASTS, MAX_EXECUTIONS
from qiskit_optdetect.exceptions import InvalidInputError, OptDetectError
from qiskit_optdetect.execution.backend_results import counted_values
from qiskit_optdetect.execution.counting import Counting, Shots
from qiskit_optdetect.execution.experiment import Experiment, Pub

_SIMULATED_GATES = 200_000  # In one job of a simulator, which holds them all in memory.
_GOLDEN_RATIO = (1 + 5**0.5) / 2  # Its multiples are spread most evenly between whole numbers.

_Job: TypeAlias = JobV1 | BasePrimitiveJob
_Batch: TypeAlias = list[tuple[int, int]]
"""For each pub of one job, the number of its experiment and its position in that."""
_CountingT = TypeVar("_CountingT", bound=Counting)
_ConclusionT = TypeVar("_ConclusionT")


def run(
    build: Callable[[Runner], list[Experiment]],
    runner: Runner,
    rng: np.random.Generator,
    counting_class: type[_CountingT],
    conclude: Callable[[list[_CountingT]], _ConclusionT],
) -> _ConclusionT:
    """Run every pub. A device gets all jobs at once, and a simulator one after the other.

    A `counting_class` collects the shots of each experiment, and `conclude` makes the answer.
    """
    submission = _Submission(build(runner), runner, rng, counting_class, conclude)
    try:
        return submission.finish()
    except (ValueError, QiskitError) as error:
        # A BackendV2 need not state its limit on shots. Some only name it when they refuse.
        limit = None if submission.job_ids else _limit_in(str(error), submission.shots_per_pub)
        if limit is None:
            raise
    runner = replace(runner, learned_max_shots=limit)
    return _Submission(build(runner), runner, rng, counting_class, conclude).finish()


def _limit_in(message: str, shots: int) -> int | None:
    """The limit on shots that a backend's refusal names: its largest number below `shots`."""
    numbers = [int(re.sub("[,_]", "", n)) for n in re.findall(r"\d+(?:[,_]\d{3})*", message)]
    smaller = [number for number in numbers if 1 < number < shots]
    return max(smaller, default=None) if "shot" in message.lower() else None


class _Submission(Generic[_CountingT, _ConclusionT]):
    """The jobs of some experiments. It remembers those that were sent, so that it can resume."""

    def __init__(
        self,
        experiments: list[Experiment],
        runner: Runner,
        rng: np.random.Generator,
        counting_class: type[_CountingT],
        conclude: Callable[[list[_CountingT]], _ConclusionT],
    ) -> None:
        """Divide the pubs into jobs, without sending any."""
        # IBM's sampler wants the same number of shots for all pubs of a job.
        self.shots_per_pub = min(each.shots_per_pub for each in experiments)
        self._experiments = [
            each if each.compact else replace(each, shots_per_pub=self.shots_per_pub, place=place)
            for place, each in enumerate(experiments)
        ]
        self._runner = runner
        self._counting_class, self._conclude = counting_class, conclude
        seed = runner.options.get("seed_simulator")
        self._rng = rng if seed is None else np.random.default_rng(seed)
        self._batches = _batches(self._experiments, runner)
        self.job_ids: dict[int, str] = {}
        #: By the number of their batch. One that has failed is taken out, and so sent again.
        self._jobs: dict[int, _Job] = {}
        #: The batches whose jobs have finished, but gave a result that could not be read.
        self._unreadable: set[int] = set()
        #: The shots that a device has returned. A private job gives them only once.
        self._arrived: dict[int, list[Shots]] = {}
        runner.announce(sum(each.device_seconds for each in self._experiments))

    def resume(self, sampler: BaseSamplerV2 | None) -> _ConclusionT:
        """Carry on after an error. A user's `sampler` sends the jobs that are still due."""
        self._runner = self._runner.for_resuming(sampler)
        return self.finish()

    def finish(self) -> _ConclusionT:
        """Send the jobs that are still missing, wait for all of them, and conclude."""
        countings = [self._counting_class(each.solved, each.readout) for each in self._experiments]
        for experiment, counting in zip(self._experiments, countings):
            _run_compactly(experiment, counting, self._rng)
        numbers = list(range(len(self._batches)))
        rounds = [[number] for number in numbers] if self._runner.is_simulator else [numbers]
        try:
            self._drop_unreadable()
            for together in rounds:
                for number in together:
                    self._submit(number)
                for number in together:
                    progress.say(f"job {number + 1} of {len(numbers)}", number / len(numbers))
                    self._collect(number, countings)
            return self._conclude(countings)
        except BaseException as error:
            # If we refuse because of what the shots show, resuming would only refuse again.
            if self.job_ids and not isinstance(error, InvalidInputError):
                self._explain(error)
            raise

    def _pubs(self, batch: _Batch) -> list[Pub]:
        return [self._experiments[index].pub(position) for index, position in batch]

    def _submit(self, number: int) -> None:
        if number in self._jobs:
            return
        batch, runner = self._batches[number], self._runner
        first = self._experiments[batch[0][0]]
        if runner.sampler is not None:
            job = runner.sampler.run(self._pubs(batch))
        else:
            options = dict((runner.with_mps() if first.needs_mps else runner).options)
            if runner.is_simulator:
                # Aer's streams for neighbouring seeds overlap, so the user's is never passed on.
                options["seed_simulator"] = int(self._rng.integers(2**31))
            circuits = [circuit for circuit, _, _ in self._pubs(batch)]
            job = runner.executor.backend.run(circuits, shots=first.shots_per_pub, **options)
        self._jobs[number], self.job_ids[number] = job, str(job.job_id())

    def _drop_unreadable(self) -> None:
        """Fetch each unreadable result once more. Only if that fails too is its job sent again."""
        for number in sorted(self._unreadable):
            with suppress(OptDetectError):
                self._fetch(number)
            if number in self._unreadable:
                self._unreadable.remove(number)
                self._jobs.pop(number, None)

    def _collect(self, number: int, countings: list[_CountingT]) -> None:
        for shots, (index, position) in zip(self._fetch(number), self._batches[number]):
            label, _ = self._experiments[index].preparations[position]
            countings[index].add(label, shots)
            countings[index].job_ids.append(self.job_ids[number])
        # A simulator's job holds all its shots, so it is released at once.
        if self._runner.is_simulator:
            del self._jobs[number], self._arrived[number]

    def _fetch(self, number: int) -> list[Shots]:
        if number in self._arrived:
            return self._arrived[number]
        job = self._jobs[number]
        registers = [
            self._experiments[index].readout.register for index, _ in self._batches[number]
        ]
        try:
            result = job.result()
            shots = [self._shots(result, *pair) for pair in enumerate(registers)]
        except Exception as error:
            if _has_failed(job):
                del self._jobs[number]
            elif isinstance(error, OptDetectError):
                self._unreadable.add(number)
            raise
        self._unreadable.discard(number)
        self._arrived[number] = shots
        return shots

    def _shots(self, result: Result, place: int, register: str) -> Shots:
        try:
            if hasattr(result, "get_counts"):
                shots: Shots = counted_values(result, place)
            else:
                shots = result[place].data[register]
            if not (shots.num_shots if isinstance(shots, BitArray) else sum(shots.values())):
                raise ValueError("a circuit has none")
        except (QiskitError, AttributeError, LookupError, TypeError, ValueError) as error:
            raise OptDetectError(
                f"{self._runner.executor.name} returned no usable shots ({str(error)[:200]}). Its "
                "log gives the cause; check that it can run arbitrary one-qubit gates."
            ) from error
        return shots

    def _explain(self, error: BaseException) -> None:
        """Add the ids of the jobs to `error`, and say how to resume. The error keeps its type."""
        job_ids = tuple(self.job_ids.values())
        vars(error)["job_ids"] = job_ids
        if not self._runner.is_simulator:
            vars(error).update(
                pubs=list(map(self._pubs, self._batches)), resume=_Resume(self.resume)
            )
        submitted = f"Submitted {len(job_ids)} of {len(self._batches)} jobs: {', '.join(job_ids)}."
        text = f"{submitted} {self._how_to_resume()}"
        if isinstance(error, QiskitError):
            error.message = f"{error.message} {text}"
        elif len(error.args) <= 1 and all(isinstance(part, str) for part in error.args):
            error.args = (" ".join([*error.args, text]),)
        if job_ids[-1] not in str(error):
            error.add_note(text)

    def _how_to_resume(self) -> str:
        if self._runner.is_simulator:
            return "To resume, make the same call again; a simulation costs nothing."
        text = (
            "None was cancelled. To resume, call error.resume(), or at a prompt "
            "sys.last_value.resume(). That keeps the shots so far, and sends only the jobs "
            "that failed or were never sent."
        )
        if self._counting_class is not Counting:
            return text
        if self._runner.sampler is not None:
            return f"{text} In another process, pass the jobs to result.analyze."
        return (
            f"{text} Job k ran the circuits in error.pubs[k], whose metadata names the state; "
            "decode_counts reads their counts, and result.analyze takes the table of those."
        )


class _Resume:
    """An interrupted run's `resume`. Jobs cannot be pickled, so a copy only says what to do."""

    def __init__(self, finish: Callable[[BaseSamplerV2 | None], object] | None = None) -> None:
        self._finish = finish

    def __call__(self, sampler: BaseSamplerV2 | None = None) -> object:
        if self._finish is None:
            raise OptDetectError(
                "resume works only in the process that sent the jobs. Fetch them by "
                "error.job_ids, and pass them to result.analyze."
            )
        return self._finish(sampler)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _Resume, ()


def _has_failed(job: _Job) -> bool:
    """Whether a job is known to have no result. A broken connection leaves that open."""
    try:
        return bool(re.search("ERROR|CANCELLED", str(job.status())))
    except (OSError, QiskitError):
        return False


def _run_compactly(experiment: Experiment, counting: Counting, rng: np.random.Generator) -> None:
    if experiment.compact is None:
        return
    for label, preparation in progress.counted(experiment.preparations, "running circuit"):
        shots, job_ids = experiment.compact.run(preparation, label.shots, rng)
        counting.job_ids += job_ids
        counting.add(label, shots)


def _batches(experiments: list[Experiment], runner: Runner) -> list[_Batch]:
    """The pubs of each job. Experiments share jobs unless Aer needs another method for some."""
    batches = []
    for needs_mps in (False, True):
        sizes = {
            index: len(each)
            for index, each in enumerate(experiments)
            if each.compact is None and each.needs_mps == needs_mps
        }
        size = min((_pubs_per_job(experiments[index], runner) for index in sizes), default=1)
        pubs = _interleaved(sizes)
        batches += [pubs[start : start + size] for start in range(0, len(pubs), size)]
    return batches


def _interleaved(sizes: dict[int, int]) -> _Batch:
    """The pubs of experiments of those `sizes`, in an order that keeps a drift from a trend.

    Each experiment is spread over the whole run. The experiments take turns in an order that has
    nothing to do with their numbers, and every other round goes backwards.
    """

    def time(pub: tuple[int, int]) -> float:
        index, position = pub
        turn = (index + 1) * _GOLDEN_RATIO % 1
        return (position + (1 - turn if position % 2 else turn)) / sizes[index]

    return sorted(((index, pub) for index in sizes for pub in range(sizes[index])), key=time)


def _pubs_per_job(experiment: Experiment, runner: Runner) -> int:
    shots = experiment.shots_per_pub
    executions = runner.executions(shots)
    limits = [MAX_EXECUTIONS // executions]
    if runner.executor.max_circuits:
        limits.append(runner.executor.max_circuits)
    broadcasts = _broadcasts(experiment.measurement) if runner.is_for_ibm else 0
    if broadcasts:
        limits.append(MAX_BROADCASTS // broadcasts)
    if experiment.seconds_per_shot:
        limits.append(int(runner.max_job_seconds / experiment.seconds_per_shot / executions))
    if runner.is_simulator:
        limits.append(8 * SIMULATED_SHOTS // shots)
        limits.append(_SIMULATED_GATES // (experiment.measurement.size() + 1))
    return max(1, min(limits))


def _broadcasts(circuit: QuantumCircuit) -> int:
    """How many bits its conditions send to the control electronics."""
    tests = [step.operation for step in simulation.steps(circuit)]
    return sum(test.mask.bit_count() for test in tests if isinstance(test, simulation.Conditional))
