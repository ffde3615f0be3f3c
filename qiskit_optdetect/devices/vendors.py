"""Everything that is known about particular backends and samplers, beyond what Qiskit promises.

A vendor's package is never imported here. Unless the user has imported it, none of their objects
can be one of its classes.
"""

import sys
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from qiskit.primitives import BackendSamplerV2, BaseSamplerV2
from qiskit.providers import BackendV2

from qiskit_optdetect.core.formats import Plain

if TYPE_CHECKING:
    from qiskit_aer.noise import NoiseModel

#: IBM's limits for one job: circuits times shots, and all the bits that conditions read.
MAX_EXECUTIONS, MAX_BROADCASTS = 10_000_000, 2400
_IBM_JOB_SECONDS = 3 * 3600  # After these, IBM cancels a job.
_ENDED = "Closed", "not accepting new jobs"  # How the status of a session that is over ends.
_SHOTS_SHARE = 0.8  # Of a job's time. The rest is left for loading the circuits.

_AER_BACKEND = "qiskit_aer.backends.aerbackend", "AerBackend"
_IBM_FAKE = "qiskit_ibm_runtime.fake_provider.fake_backend", "FakeBackendV2"
_GENERIC_FAKE = "qiskit.providers.fake_provider", "GenericBackendV2"
_IBM_EXECUTOR_SAMPLER = "qiskit_ibm_runtime.executor_sampler", "Sampler"
_IBM_OLDER_SAMPLER = "qiskit_ibm_runtime.base_primitive", "BasePrimitiveV2"
_EXACT_METHODS = (None, "automatic", "density_matrix", "statevector", "matrix_product_state")


class _Absent:
    """Stands for a class of a package that has not been imported."""


def _class(module: str, name: str) -> type:
    return getattr(sys.modules.get(module), name, _Absent)


def is_aer(backend: BackendV2) -> bool:
    return isinstance(backend, _class(*_AER_BACKEND))


def is_aer_simulator(backend: BackendV2) -> bool:
    """Whether it is Aer's general simulator, which can choose its method."""
    return isinstance(backend, _class("qiskit_aer", "AerSimulator"))


def is_ibm_device(backend: BackendV2) -> bool:
    """Whether it is real IBM hardware, which only IBM's samplers can run."""
    return isinstance(backend, _class("qiskit_ibm_runtime", "IBMBackend"))


def is_from_ibm(backend: BackendV2) -> bool:
    """Whether it is IBM's hardware, or one of IBM's fakes of it."""
    return is_ibm_device(backend) or isinstance(backend, _class(*_IBM_FAKE))


def is_plain_simulator(backend: BackendV2) -> bool:
    """Whether it is one of Qiskit's simulators, with no `run` of its own that could add noise."""
    basic = _class("qiskit.providers.basic_provider", "BasicSimulator")
    return _has_run_of(backend, [basic, *_aer_callers()])


def _aer_callers() -> list[type]:
    """The classes of backends whose `run` passes the circuits on to Aer."""
    return [_class(*name) for name in (_AER_BACKEND, _IBM_FAKE, _GENERIC_FAKE)]


def _has_run_of(backend: BackendV2, kinds: list[type]) -> bool:
    """Whether the backend's `run` is that of one of those classes, and has not been overridden."""
    run = getattr(getattr(backend, "run", None), "__func__", object())
    return any(run is getattr(kind, "run", None) for kind in kinds)


def only_calls_aer(backend: BackendV2) -> bool:
    """Whether its `run` just hands the circuits and its noise to Aer, for an exact method."""
    is_exact = getattr(backend.options, "method", None) in _EXACT_METHODS
    return is_exact and _has_run_of(backend, _aer_callers())


def noise_model(backend: BackendV2) -> "NoiseModel | None":
    """The Aer model in a backend's options. IonQ has a string under the same name."""
    model = getattr(backend.options, "noise_model", None)
    return model if isinstance(model, _class("qiskit_aer.noise", "NoiseModel")) else None


def has_stored_its_model(backend: BackendV2) -> bool:
    """Whether it is a fake whose `run` has put a noise model into its options."""
    is_fake = isinstance(backend, (_class(*_IBM_FAKE), _class(*_GENERIC_FAKE)))
    return is_fake and any(getattr(backend, name, None) is not None for name in ("sim", "_sim"))


class FakeQuirks(NamedTuple):
    """Where the `run` of one of IBM's fakes departs from its calibration."""

    #: The readout error is applied a second time, as the error of a gate.
    measures_like_a_gate: bool = False
    #: One qubit without T1 or T2 switches off the decay of all.
    ignores_delays: bool = False


def fake_quirks(backend: BackendV2) -> FakeQuirks:
    """The quirks of a backend's own `run`; none unless it is one of IBM's fakes."""
    if not isinstance(backend, _class(*_IBM_FAKE)):
        return FakeQuirks()
    properties = backend.properties()  # type: ignore[attr-defined]
    return FakeQuirks(
        any(gate.gate == "measure" for gate in properties.gates),
        not all({"T1", "T2"} <= {entry.name for entry in qubit} for qubit in properties.qubits),
    )


def readout_flips(backend: BackendV2) -> dict[int, tuple[float, float]]:
    """For each qubit where IBM gives both, the chances that 0 is read as 1, and 1 as 0."""
    properties = backend.properties() if callable(getattr(backend, "properties", 0)) else None
    flips = {}
    for qubit, entries in enumerate(getattr(properties, "qubits", ())):
        known = {entry.name: entry.value for entry in entries}
        if {"prob_meas1_prep0", "prob_meas0_prep1"} <= known.keys():
            flips[qubit] = known["prob_meas1_prep0"], known["prob_meas0_prep1"]
    return flips


def repetition_delay(backend: BackendV2, sampler: BaseSamplerV2 | None) -> float:
    """The seconds between two shots on one of IBM's devices."""
    chosen = _option(sampler, "execution", "rep_delay")
    configuration = backend.configuration() if hasattr(backend, "configuration") else None
    default = getattr(configuration, "default_rep_delay", None) or 0.0
    return chosen if isinstance(chosen, float) else float(default)


def max_job_seconds(sampler: BaseSamplerV2 | None) -> float:
    """How long the shots of one job may take, if IBM is not to cancel it."""
    general = getattr(getattr(sampler, "options", None), "max_execution_time", None)
    chosen = general, _option(sampler, "environment", "max_execution_time")
    limits = [each for each in chosen if isinstance(each, int | float) and each > 0]
    return _SHOTS_SHARE * min([_IBM_JOB_SECONDS, *limits])


def outside_closed_session(sampler: BaseSamplerV2 | None) -> BaseSamplerV2 | None:
    """The sampler, or one with the same options for plain jobs if its batch or session is over."""
    session = getattr(sampler, "mode", None)
    if sampler is None or session is None:
        return sampler
    # `close` sets the private flag. Only IBM knows whether a session has run out of time.
    if getattr(session, "_active", True) and not str(session.status()).endswith(_ENDED):
        return sampler
    return type(sampler)(mode=sampler.backend(), options=sampler.options)


def unclassified_readout(sampler: BaseSamplerV2) -> str | None:
    """The option that makes it return the readout's voltages instead of bits, if one is set."""
    kind = _option(sampler, "execution", "meas_type")
    return f"execution.meas_type={kind!r}" if kind in ("kerneled", "avg_kerneled") else None


def options_against_branching(sampler: BaseSamplerV2 | None) -> list[str]:
    """The options that are switched on, and with which IBM refuses a dynamic circuit."""
    names = "twirling.enable_gates", "twirling.enable_measure", "dynamical_decoupling.enable"
    return [name for name in names if _option(sampler, *name.split(".")) is True]


def twirls(sampler: BaseSamplerV2 | None) -> bool:
    """Whether it twirls at all. IBM's then removes barriers, and merges one-qubit gates."""
    return twirls_measurements(sampler) or _option(sampler, "twirling", "enable_gates") is True


def twirls_measurements(sampler: BaseSamplerV2 | None) -> bool:
    """Whether it flips qubits at random before it reads them."""
    return _option(sampler, "twirling", "enable_measure") is True


def fills_delays(sampler: BaseSamplerV2 | None) -> bool:
    """Whether it puts the pulses of dynamical decoupling into delays."""
    return _option(sampler, "dynamical_decoupling", "enable") is True


def _option(sampler: BaseSamplerV2 | None, group: str, name: str) -> object:
    return getattr(getattr(getattr(sampler, "options", None), group, None), name, None)


def max_shots(backend: BackendV2) -> int | None:
    """The most shots for one circuit; None if the backend states no limit.

    Each vendor states it in another place.
    """
    configuration = backend.configuration() if hasattr(backend, "configuration") else backend
    limits = [getattr(configuration, "max_shots", None), getattr(backend, "MAX_SHOTS", None)]
    # IonQ keeps its limit private. For its simulator that says 1, which is never enforced.
    if getattr(backend, "_max_shots", 1) != 1:
        limits.append(backend._max_shots)
    allowed_range = getattr(backend.options, "validator", {}).get("shots")
    if isinstance(allowed_range, tuple):
        limits.append(allowed_range[1])
    return min((int(limit) for limit in limits if limit), default=None)


def default_ibm_sampler() -> type:
    """The class that IBM's users get as `SamplerV2`."""
    return _class("qiskit_ibm_runtime", "SamplerV2")


def is_ibm_sampler(kind: type) -> bool:
    return issubclass(kind, (_class(*_IBM_EXECUTOR_SAMPLER), _class(*_IBM_OLDER_SAMPLER)))


def models_fakes_from_target(kind: type) -> bool:
    """Whether that sampler takes a fake's noise from its `Target`, and not from its properties."""
    return issubclass(kind, _class(*_IBM_EXECUTOR_SAMPLER))


def is_aer_sampler(sampler: BaseSamplerV2) -> bool:
    """Whether it is Aer's sampler, which can stand in for any device."""
    return isinstance(sampler, _class("qiskit_aer.primitives", "SamplerV2"))


def only_wraps_run(sampler: BaseSamplerV2) -> bool:
    """Whether it adds nothing to its backend's `run`."""
    return type(sampler) in (BackendSamplerV2, _class("qiskit_aer.primitives", "SamplerV2"))


def backend_behind(sampler: BaseSamplerV2) -> BackendV2 | None:
    # Qiskit's sampler has a property, IBM's a method, and Aer's only a private attribute.
    own = getattr(sampler, "backend", None) or getattr(sampler, "_backend", None)
    if callable(own):
        own = own()
    return own if isinstance(own, BackendV2) else None


def run_options(sampler: BaseSamplerV2) -> Plain:
    """What a sampler passes on to its backend's `run`, apart from the shots."""
    options = getattr(sampler, "options", None)
    found = dict(getattr(options, "run_options", None) or {})
    model = _option(sampler, "simulator", "noise_model")
    if model:  # IBM's older sampler, in local mode.
        found["noise_model"] = model
    for seed in (getattr(options, "seed_simulator", None), getattr(sampler, "seed", None)):
        if isinstance(seed, int | np.integer):
            found["seed_simulator"] = seed
    return {key: found[key] for key in found.keys() - {"shots", "memory", "parameter_binds"}}


def executions(sampler: BaseSamplerV2 | None, shots: int) -> int:
    """How often a pub that asks for `shots` is run. IBM's samplers round that when they twirl."""
    if not twirls(sampler):
        return shots
    names = "num_randomizations", "shots_per_randomization"
    sizes = [_option(sampler, "twirling", name) for name in names]
    fixed = [size for size in sizes if isinstance(size, int)]
    if len(fixed) == 2:
        return fixed[0] * fixed[1]
    step = fixed[0] if fixed else max(64, -(-shots // 32))
    return -(-shots // step) * step
