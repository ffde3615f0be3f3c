"""The circuits of a verification, each labelled so that its shots can be counted later."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from qiskit_optdetect import tolerances
from qiskit_optdetect.exceptions import InvalidInputError, warn
from qiskit_optdetect.execution import noise
from qiskit_optdetect.execution.device import Device, joined, layout_for
from qiskit_optdetect.execution.sampling import Runner
from qiskit_optdetect.execution.statistics import shares_a_stream
from qiskit_optdetect.factors import Factors
from qiskit_optdetect.linalg import Array, row_weights
from qiskit_optdetect.synthesis import metadata, simulation

FORMAT_VERSION = 1
_KEY = "optdetect_verification"

Pub = tuple[QuantumCircuit, None, int]


def build(
    circuit: QuantumCircuit,
    states: Factors,
    claimed: Array,
    fingerprint: str,
    shots: int,
    runner: Runner,
    rng: np.random.Generator,
) -> list[Pub]:
    """Pubs that prepare each state `shots` times and measure it with `circuit`.

    A mixed state is sent as its pure parts, each a randomly drawn number of times. All pubs
    ask for the same shots, which makes them one job with independent random streams, and each
    records how many of its shots count.
    """
    described = metadata.read(circuit)
    table = np.array(described["outcomes"])
    device = Device(runner.backend, layout_for(circuit, runner.backend))
    (measurement,) = device.compiled([circuit])
    touched = (q for _, qubits, _ in simulation.steps(measurement) for q in qubits)
    qubits = sorted({*touched, *device.placement.layout})
    model = runner.noise_model(qubits)
    short = model is not None
    preparations = device.preparations(states, described["num_system_qubits"], short=short)

    noisy = None
    if model is not None and len(qubits) > noise.MAX_QUBITS:
        warn(
            f"The noise on {len(qubits)} qubits is too large to predict (the limit is "
            f"{noise.MAX_QUBITS}), so the counts are compared with the ideal prediction."
        )
    elif model is not None and _does_as_claimed(circuit, table, states, claimed):
        noisy_run = noise.NoisySimulation(model, qubits)
        chances = noisy_run.measure(measurement, noisy_run.prepare(states, preparations))
        noisy = (chances @ np.eye(claimed.shape[1])[table]).tolist()

    weights = [row_weights(block) for block in states.blocks()]
    sent = np.concatenate([rng.multinomial(shots, w / w.sum()) for w in weights])
    wanted = -(-shots // int(states.ranks.max()))
    size = runner.shots_per_pub(wanted, measurement, noisy=short)
    pubs: list[Pub] = []
    for preparation, owner, count in zip(preparations, states.owners.tolist(), sent.tolist()):
        for start in range(0, count, size):
            whole = joined(preparation, measurement)
            label = {"index": len(pubs), "state": owner, "shots": min(size, count - start)}
            whole.metadata = {_KEY: {"version": FORMAT_VERSION, "result": fingerprint, **label}}
            pubs.append((whole, None, size))
    pubs[0][0].metadata[_KEY]["run"] = {
        "pubs": len(pubs),
        "register": circuit.cregs[0].name,
        "outcomes": table.tolist(),
        "ideal": claimed.tolist(),
        "noisy": noisy,
    }
    return pubs


def _does_as_claimed(
    circuit: QuantumCircuit, table: Array, states: Factors, claimed: Array
) -> bool:
    """A noisy prediction comes from the gates, so for a wrong circuit it would hide the fault."""
    actual = simulation.confusion(circuit, table, states, claimed.shape[1])
    return bool(np.abs(actual - claimed).max() <= 2 * tolerances.CIRCUIT)


def count(results: Iterable[Any], fingerprint: str) -> tuple[Array, Array, Array | None]:
    """From the pubs' results: the counts, and the ideal and the noisy prediction."""
    try:
        labelled = [(result.metadata["circuit_metadata"][_KEY], result.data) for result in results]
    except (AttributeError, KeyError, TypeError) as error:
        raise InvalidInputError(
            "job_result does not come from verification_pubs. Pass job.result() of a Sampler V2 "
            "that ran those pubs, with their metadata unchanged."
        ) from error
    for label, _ in labelled:
        metadata.require_version(label.get("version"), FORMAT_VERSION, "job_result")
        if label["result"] != fingerprint:
            raise InvalidInputError(
                "job_result belongs to another result. Load the one whose pubs were run."
            )
    labelled.sort(key=lambda pair: pair[0]["index"])
    run = labelled[0][0].get("run") if labelled else None
    if run is None or [label["index"] for label, _ in labelled] != list(range(run["pubs"])):
        raise InvalidInputError(
            f"job_result has {len(labelled)} pubs, with some missing or repeated. "
            "Pass the result of every pub once."
        )

    table, ideal = np.array(run["outcomes"]), np.array(run["ideal"])
    counts, streams = np.zeros(ideal.shape, int), []
    for label, data in labelled:
        streams.append(metadata.shot_patterns(data[run["register"]])[: label["shots"]])
        if len(streams[-1]) < label["shots"]:
            raise InvalidInputError(
                f"Pub {label['index']} has {len(streams[-1])} shots instead of {label['shots']}. "
                "Run the pubs with their own shot counts."
            )
        counts[label["state"]] += np.bincount(table[streams[-1]], minlength=ideal.shape[1])
    if shares_a_stream(streams):
        warn(
            "The sampler reused one random stream for several circuits, so the confidence interval "
            "and the p-value are unreliable. Remove its seed, or use verify(backend=..., seed=...)."
        )
    return counts, ideal, None if run["noisy"] is None else np.array(run["noisy"])
