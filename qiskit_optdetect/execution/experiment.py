"""The circuits of a verification, each labelled so that its shots can be counted later.

A *pub* is one circuit with its number of shots. All pubs ask for the same number, which makes them
one job with independent random streams, and each records how many of its shots count.
docs/contributing/file-formats.md lists the keys of their metadata, which no other module knows.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2

from qiskit_optdetect.core.formats import Plain, require_version
from qiskit_optdetect.core.limits import COMPLEX_BYTES, require_memory, whole_number
from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.devices.inputs import Input
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.execution.compact import CompactAer
from qiskit_optdetect.execution.compiler import joined
from qiskit_optdetect.solvers.solved import Solved
from qiskit_optdetect.synthesis.decoding import decoders
from qiskit_optdetect.synthesis.decoding.decoders import Decoder

FORMAT_VERSION = 4
_KEY = "optdetect_verification"
_MAX_SHOTS = 200_000_000  # In all: minutes on a simulator, and most of a day on a device.

Pub = tuple[QuantumCircuit, None, int]


class Prediction(NamedTuple):
    """The confusion matrices that a run should show."""

    ideal: Array
    #: Under the noise model, if there is one.
    noisy: Array | None = None
    #: Whether there is noise that `noisy` could not be computed for.
    is_noise_unpredicted: bool = False
    #: If they are no exact sums: from how many random draws of each state they come.
    draws: int | None = None
    #: Words for the printed verdict that say which noise was assumed. None in older metadata.
    assumption: str | None = None
    #: If `noisy` is no calculation: the earlier counts that it comes from.
    earlier_counts: Array | None = None


class Readout(NamedTuple):
    """How to read the shots of a run, and what to compare them with."""

    register: str
    decoder: Decoder
    prediction: Prediction
    #: For each state that is sent as a pair of pubs, the `chances` of its `SecondEigenvectors`.
    mixing: Mapping[int, Array] = {}


class PubLabel(NamedTuple):
    """The place of a pub in its run, the state that it sends, and how many of its shots count."""

    position: int
    state: int
    shots: int


@dataclass(frozen=True)
class Experiment:
    """A measurement and the preparations before it. Pubs are made on demand, for they are large."""

    solved: Solved
    #: In the backend's own gates and qubits.
    measurement: QuantumCircuit
    readout: Readout
    #: One for each pub.
    preparations: list[QuantumCircuit]
    labels: list[PubLabel]
    shots_per_pub: int
    #: Whether a simulator should use an MPS.
    needs_mps: bool = False
    #: What runs the circuits in place of the backend's own simulator, if anything may.
    compact: CompactAer | None = None
    #: The qubits on which the state must exist at one instant. Empty where time plays no part.
    together: Sequence[int] = ()
    #: On one of IBM's devices, with the pause between shots; otherwise 0.
    seconds_per_shot: float = 0.0
    #: The vendor's last transpiler stage, if it has one. That has to see each whole circuit.
    last_stage: Callable[[QuantumCircuit], QuantumCircuit] | None = None

    @classmethod
    def of(
        cls,
        solved: Solved,
        measurement: QuantumCircuit,
        readout: Readout,
        inputs: list[Input],
        shots_per_pub: int,
    ) -> "Experiment":
        """The experiment that gives each input as many pubs as its shots need.

        Args:
            solved: The solved problem.
            measurement: The compiled measurement circuit.
            readout: How to read its bits, and what to expect.
            inputs: The compiled preparations, each with its number of shots.
            shots_per_pub: The shots that every pub asks for.
        """
        preparations = []
        labels: list[PubLabel] = []
        for each in inputs:
            for start in range(0, each.shots, shots_per_pub):
                shots = min(shots_per_pub, each.shots - start)
                for preparation in each.preparations:
                    preparations.append(preparation)
                    labels.append(PubLabel(len(labels), each.state, shots))
        return cls(solved, measurement, readout, preparations, labels, shots_per_pub)

    def expecting(self, prediction: Prediction) -> "Experiment":
        """The same pubs, held to another prediction."""
        return replace(self, readout=self.readout._replace(prediction=prediction))

    @property
    def device_seconds(self) -> float:
        """Roughly how long all pubs keep one of IBM's devices busy."""
        return len(self.labels) * self.shots_per_pub * self.seconds_per_shot

    def pub(self, position: int) -> Pub:
        """The pub in that place."""
        circuit = joined(self.preparations[position], self.measurement, self.together)
        if self.last_stage is not None:
            circuit = self.last_stage(circuit)
        circuit.metadata = {_KEY: self._stored(self.labels[position])}
        return circuit, None, self.shots_per_pub

    def pubs(self) -> list[Pub]:
        """All pubs, in their order."""
        return [self.pub(position) for position in range(len(self.labels))]

    def _stored(self, label: PubLabel) -> Plain:
        register, decoder, prediction, mixing = self.readout
        entries: Plain = {
            "version": decoder.format_version,
            "result": self.solved.fingerprint,
            "problem": self.solved.strict_fingerprint,
            "index": label.position,
            "state": label.state,
            "shots": label.shots,
        }
        if label.position == 0:
            entries["run"] = {
                "pubs": len(self.labels),
                "register": register,
                "ideal": prediction.ideal.tolist(),
                "noisy": None if prediction.noisy is None else prediction.noisy.tolist(),
                "unpredicted": prediction.is_noise_unpredicted,
                "parities": None,
                **decoder.stored(),
            }
            if prediction.draws is not None:
                entries["run"]["draws"] = prediction.draws
            entries["run"]["assumption"] = prediction.assumption
            if prediction.earlier_counts is not None:
                entries["run"]["earlier_counts"] = prediction.earlier_counts.tolist()
            if mixing:
                entries["run"]["mixing"] = [[state, mixing[state].tolist()] for state in mixing]
        return entries


class StoredRun(NamedTuple):
    """What the metadata of a run's pubs says."""

    readout: Readout
    #: In the order in which the metadata was given.
    labels: list[PubLabel]
    #: Whether it is from a release whose fingerprint left out `ppt` and `rank_tol`.
    has_weak_fingerprint: bool


def read_run(solved: Solved, circuit_metadata: list[Plain]) -> StoredRun:
    """Check that the metadata is of all pubs of one run for `solved`.

    Raises:
        InvalidInputError: Pubs are missing, or belong to another result.
        KeyError: It is no metadata of ours.
    """
    stored = [entries[_KEY] for entries in circuit_metadata]
    fingerprints = solved.fingerprint, solved.strict_fingerprint
    for entries in stored:
        require_version(entries.get("version"), FORMAT_VERSION, "job_result")
        if (entries["result"], entries.get("problem", fingerprints[1])) != fingerprints:
            raise InvalidInputError(
                "job_result belongs to another result. Load the one whose pubs were run."
            )
    labels = [PubLabel(entries["index"], entries["state"], entries["shots"]) for entries in stored]
    run = next((entries["run"] for entries in stored if "run" in entries), None)
    if run is None or sorted(label.position for label in labels) != list(range(run["pubs"])):
        raise InvalidInputError(
            f"job_result has {len(stored)} pubs, with some missing or repeated. "
            "Pass the result of every pub once."
        )
    ideal = np.array(run["ideal"])
    noisy = None if run["noisy"] is None else np.array(run["noisy"])
    earlier = np.array(run["earlier_counts"]) if "earlier_counts" in run else None
    is_unpredicted = bool(run.get("unpredicted"))
    prediction = Prediction(
        ideal, noisy, is_unpredicted, run.get("draws"), run.get("assumption"), earlier
    )
    mixing = {state: np.array(chances) for state, chances in run.get("mixing", [])}
    readout = Readout(run["register"], decoders.restored(run, ideal.shape[1]), prediction, mixing)
    return StoredRun(readout, labels, "problem" not in stored[0])


def checked_shots(given: int, solved: Solved) -> int:
    """The shots for each state, if a run can have that many."""
    for keyword, kind in (
        ("backend", BackendV2),
        ("sampler", BaseSamplerV2),
        ("circuit", QuantumCircuit),
    ):
        if isinstance(given, kind):
            raise InvalidInputError(
                f"The first argument is the number of shots, but it got a {keyword}. Pass that by "
                f"name, as {keyword}=..."
            )
    shots = whole_number(given, "shots", 1)
    count = len(solved.source)
    if shots * count > _MAX_SHOTS:
        raise InvalidInputError(
            f"shots is {shots:,} for each of {count} states, and the limit is {_MAX_SHOTS:,} in "
            "all. Use fewer: a million fix each rate to 0.001."
        )
    solved.source.space.require_qubits("run a circuit on")
    require_memory(
        8 * COMPLEX_BYTES * count * solved.scoring.num_outcomes,
        f"The tables of a run with {count} states",
        "Run to_circuit() on a few of them yourself.",
    )
    return shots
