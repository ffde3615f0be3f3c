"""Run pubs on a backend or a sampler, within its limits and with independent randomness."""

import sys
from dataclasses import dataclass
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BackendSamplerV2, BaseSamplerV2, StatevectorSampler
from qiskit.providers import BackendV2

from qiskit_optdetect.exceptions import InvalidInputError, OptDetectError
from qiskit_optdetect.execution import noise
from qiskit_optdetect.synthesis import simulation

# Where Aer simulates shot by shot, shot s of a job's circuit c has the seed base + 2113 c + s.
# Beyond 2113 shots, a circuit would repeat the next one's random numbers.
_AER_DISTINCT_SHOTS = 2000


@dataclass(frozen=True)
class Runner:
    """The backend that circuits are compiled for, and the sampler that runs them, if given."""

    backend: Any
    sampler: Any
    #: Whether the user will run the pubs, on a sampler that we may not know.
    deferred: bool

    @classmethod
    def resolve(cls, backend: Any, sampler: Any, *, deferred: bool) -> "Runner":
        """Without a backend, use the sampler's own, or else an ideal Aer simulator."""
        if sampler is not None and not isinstance(sampler, BaseSamplerV2):
            raise InvalidInputError(
                f"sampler is a {type(sampler).__name__}. "
                "Pass a Sampler V2; a backend goes in backend=."
            )
        if isinstance(sampler, StatevectorSampler) and backend is not None:
            raise InvalidInputError(
                "StatevectorSampler cannot run for a backend. Pass one of them."
            )
        if backend is None:
            from qiskit_aer import AerSimulator

            backend = _backend_behind(sampler) or AerSimulator()
        return cls(backend, sampler, deferred)

    def noise_model(self, qubits: list[int]) -> Any:
        """The noise that a run will show, or None."""
        backend = _backend_behind(self.sampler) or self.backend
        # IBM's Executor-based sampler models a fake backend from its Target. Its older sampler
        # and the backend's own run() use the properties.
        via_ibm = _is_ibm(self.sampler, "SamplerV2") or (self.deferred and not self.sampler)
        executor = "executor" in getattr(_ibm_class("SamplerV2"), "__module__", "")
        from_target = via_ibm and executor and not _is_ibm(backend, "IBMBackend")
        return noise.noise_model(backend, qubits, from_target=from_target)

    def shots_per_pub(self, wanted: int, measurement: QuantumCircuit, *, noisy: bool) -> int:
        """`wanted`, or an even share of it if one circuit may not run that often."""
        backend, branches = self.backend, _branches(measurement)
        if branches and isinstance(self.sampler, StatevectorSampler):
            raise InvalidInputError(
                "StatevectorSampler has no feed-forward, which a dynamic circuit needs. "
                "Use Aer, which is the default, or a static method."
            )
        configuration = backend.configuration() if hasattr(backend, "configuration") else backend
        validator = getattr(backend.options, "validator", {}).get("shots")
        limits = [
            wanted,
            getattr(configuration, "max_shots", None),
            validator[1] if isinstance(validator, tuple) else None,
        ]
        method = getattr(backend.options, "method", "automatic")
        shot_by_shot = branches or (noisy and method not in ("automatic", "density_matrix"))
        ibm = _is_ibm(backend, "IBMBackend") or _is_ibm(self.sampler, "SamplerV2")
        if shot_by_shot and not ibm:
            limits.append(_AER_DISTINCT_SHOTS)
        parts = -(-wanted // min(int(limit) for limit in limits if limit))
        return -(-wanted // parts)

    def run(self, pubs: list[Any], rng: np.random.Generator) -> list[Any]:
        """The result of each pub. They form one job, unless the backend takes too few circuits."""
        sampler = self.sampler
        if isinstance(sampler, StatevectorSampler) and isinstance(sampler.seed, int | np.integer):
            # An integer seed would restart the same stream for every pub.
            sampler = StatevectorSampler(seed=np.random.default_rng(sampler.seed))
        size = self.backend.max_circuits or len(pubs)
        jobs = [
            (sampler or self._own_sampler(rng)).run(pubs[start : start + size])
            for start in range(0, len(pubs), size)
        ]
        try:
            return [result for job in jobs for result in job.result()]
        except ValueError as error:  # Qiskit's sampler trips over a failed simulation's no shots.
            raise OptDetectError(
                f"{self.backend.name} returned no usable shots ({error}). Its log gives the "
                "cause; check that it can run arbitrary one-qubit gates."
            ) from error

    def _own_sampler(self, rng: np.random.Generator) -> Any:
        if _is_ibm(self.backend, "IBMBackend"):  # These have no working run() of their own.
            return _ibm_class("SamplerV2")(mode=self.backend)
        # Aer's streams for neighbouring seeds overlap, so the user's is never passed as it is.
        options = {"seed_simulator": int(rng.integers(2**31))}
        return BackendSamplerV2(backend=self.backend, options=options)


def _backend_behind(sampler: Any) -> Any:
    # Qiskit's sampler has a property, IBM's a method, and Aer's only a private attribute.
    own = getattr(sampler, "backend", None) or getattr(sampler, "_backend", None)
    own = own() if callable(own) else own
    return own if isinstance(own, BackendV2) else None


def _ibm_class(name: str) -> Any:
    """None unless the user has imported IBM's package, without which they have no such object."""
    return getattr(sys.modules.get("qiskit_ibm_runtime"), name, None)


def _is_ibm(thing: Any, name: str) -> bool:
    return isinstance(thing, _ibm_class(name) or ())


def _branches(circuit: QuantumCircuit) -> bool:
    sequence, _ = simulation.final_measurements(simulation.steps(circuit))
    return any(operation.name in ("measure", "reset", "if_else") for operation, _, _ in sequence)
