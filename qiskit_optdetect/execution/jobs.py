"""Submit an experiment's jobs and collect them, without ever losing one."""

from collections import Counter
from typing import TypeAlias

import numpy as np
from qiskit import QuantumCircuit
from qiskit.exceptions import QiskitError
from qiskit.primitives import BasePrimitiveJob
from qiskit.providers import JobV1
from qiskit.result import Result

from qiskit_optdetect.core import simulation
from qiskit_optdetect.devices.runner import SIMULATED_SHOTS, Runner
from qiskit_optdetect.devices.vendors import MAX_BROADCASTS, MAX_EXECUTIONS, MAX_JOB_SECONDS
from qiskit_optdetect.exceptions import OptDetectError
from qiskit_optdetect.execution.compact import CompactAer
from qiskit_optdetect.execution.counting import Shots, Tally
from qiskit_optdetect.execution.experiment import Experiment

_SIMULATED_GATES = 200_000  # In one job of a simulator, which holds them all in memory.

_Job: TypeAlias = JobV1 | BasePrimitiveJob


def run(experiment: Experiment, runner: Runner, rng: np.random.Generator) -> Tally:
    """Run every pub. A device gets all jobs at once, and a simulator one after the other."""
    if experiment.compact is not None:
        return _run_compactly(experiment, experiment.compact, rng)
    return _run_jobs(experiment, runner.with_mps() if experiment.needs_mps else runner, rng)


def _run_compactly(experiment: Experiment, compact: CompactAer, rng: np.random.Generator) -> Tally:
    tally = Tally(experiment.solved, experiment.readout.prediction)
    for preparation, label in zip(experiment.preparations, experiment.labels):
        shots, job_ids = compact.run(preparation, label.shots, rng)
        tally.job_ids += job_ids
        tally.add(label, shots, experiment.readout)
    return tally


def _run_jobs(experiment: Experiment, runner: Runner, rng: np.random.Generator) -> Tally:
    seed = runner.options.get("seed_simulator")
    if seed is not None:
        rng = np.random.default_rng(seed)
    tally = Tally(experiment.solved, experiment.readout.prediction)
    batches = _batches(experiment, runner)
    rounds = [[batch] for batch in batches] if runner.is_simulator else [batches]
    try:
        for together in rounds:
            jobs = []
            for batch in together:
                jobs.append(_submitted(experiment, batch, runner, rng))
                tally.job_ids.append(str(jobs[-1].job_id()))
            for batch, job in zip(together, jobs):
                for position, shots in zip(batch, _collected(job, len(batch), experiment, runner)):
                    tally.add(experiment.labels[position], shots, experiment.readout)
        tally.check_streams()
    except BaseException as error:
        if tally.job_ids:
            _explain(error, tally.job_ids, experiment, batches, runner)
        raise
    return tally


def _batches(experiment: Experiment, runner: Runner) -> list[range]:
    """The pubs of each job."""
    count, shots = len(experiment.labels), experiment.shots_per_pub
    limits = [runner.executor.max_circuits or count, MAX_EXECUTIONS // runner.executions(shots)]
    if runner.is_for_ibm:
        limits.append(MAX_BROADCASTS // max(1, _broadcasts(experiment.measurement)))
    if experiment.seconds_per_shot:
        limits.append(int(MAX_JOB_SECONDS / experiment.seconds_per_shot / runner.executions(shots)))
    if runner.is_simulator:
        limits.append(8 * SIMULATED_SHOTS // shots)
        limits.append(_SIMULATED_GATES // (experiment.measurement.size() + 1))
    size = max(1, min(limits))
    return [range(start, min(start + size, count)) for start in range(0, count, size)]


def _broadcasts(circuit: QuantumCircuit) -> int:
    """How many bits its conditions send to the control electronics."""
    tests = [step.operation for step in simulation.steps(circuit)]
    return sum(test.mask.bit_count() for test in tests if isinstance(test, simulation.Conditional))


def _submitted(
    experiment: Experiment, batch: range, runner: Runner, rng: np.random.Generator
) -> _Job:
    pubs = [experiment.pub(position) for position in batch]
    if runner.sampler is not None:
        return runner.sampler.run(pubs)
    options = dict(runner.options)
    if runner.is_simulator:
        # Aer's streams for neighbouring seeds overlap, so the user's is never passed as it is.
        options["seed_simulator"] = int(rng.integers(2**31))
    circuits = [circuit for circuit, _, _ in pubs]
    return runner.executor.backend.run(circuits, shots=experiment.shots_per_pub, **options)


def _collected(job: _Job, count: int, experiment: Experiment, runner: Runner) -> list[Shots]:
    result = job.result()
    try:
        if runner.sampler is None:
            return [register_values(result, index) for index in range(count)]
        return [result[index].data[experiment.readout.register] for index in range(count)]
    except (QiskitError, AttributeError, LookupError, TypeError, ValueError) as error:
        raise OptDetectError(
            f"{runner.executor.name} returned no usable shots ({str(error)[:200]}). Its log "
            "gives the cause; check that it can run arbitrary one-qubit gates."
        ) from error


def register_values(result: Result, index: int) -> dict[int, int]:
    """Providers send counts or single shots, as hexadecimal or as bit strings."""
    try:
        counts = result.get_counts(index)
    except QiskitError:
        counts = Counter(result.data(index)["memory"])
    values: Counter[int] = Counter()
    for key, count in counts.items():
        values[int(key.replace(" ", ""), 16 if key.startswith("0x") else 2)] += count
    return values


def _explain(
    error: BaseException,
    job_ids: list[str],
    experiment: Experiment,
    batches: list[range],
    runner: Runner,
) -> None:
    """Add the ids and the way on to `error`, which keeps its type: Ctrl-C stays Ctrl-C."""
    vars(error)["job_ids"] = tuple(job_ids)
    if not runner.is_simulator:
        vars(error)["pubs"] = [
            [experiment.pub(position) for position in batch] for batch in batches
        ]
    submitted = f"Submitted {len(job_ids)} of {len(batches)} jobs: {', '.join(job_ids)}."
    text = f"{submitted} {_how_to_resume(runner)}"
    if isinstance(error, QiskitError):
        error.message = f"{error.message} {text}"
    elif len(error.args) <= 1 and all(isinstance(part, str) for part in error.args):
        error.args = (" ".join([*error.args, text]),)
    if job_ids[-1] not in str(error):
        error.add_note(text)


def _how_to_resume(runner: Runner) -> str:
    if runner.is_simulator:
        return "To resume, call verify again; a simulation costs nothing."
    if runner.sampler is not None:
        return (
            "None was cancelled. To resume, fetch them by id, and pass them all to "
            "result.analyze([service.job(i) for i in error.job_ids]). If job k failed, came back "
            "short or was never sent, put sampler.run(error.pubs[k]) in its place."
        )
    return (
        "None was cancelled. To resume, fetch them by id from the provider. Job k ran the "
        "circuits in error.pubs[k], whose metadata names the state; decode_counts reads "
        "their counts, and result.analyze takes the table of those."
    )
