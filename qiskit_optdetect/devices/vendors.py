"""Everything that is known about particular backends and samplers, beyond what Qiskit promises.

A vendor's package is never imported here. Unless the user has imported it, none of their objects
can be one of its classes.
"""

import sys

import numpy as np
from qiskit.primitives import BackendSamplerV2, BaseSamplerV2
from qiskit.providers import BackendV2

from qiskit_optdetect.core.formats import Plain

#: IBM's limits for one job: circuits times shots, and all the bits that conditions read.
MAX_EXECUTIONS, MAX_BROADCASTS = 10_000_000, 2400

_AER_BACKEND = "qiskit_aer.backends.aerbackend", "AerBackend"
_IBM_FAKE = "qiskit_ibm_runtime.fake_provider.fake_backend", "FakeBackendV2"
_GENERIC_FAKE = "qiskit.providers.fake_provider", "GenericBackendV2"
_IBM_EXECUTOR_SAMPLER = "qiskit_ibm_runtime.executor_sampler", "Sampler"
_IBM_OLDER_SAMPLER = "qiskit_ibm_runtime.base_primitive", "BasePrimitiveV2"
_EXACT_METHODS = (None, "automatic", "density_matrix", "statevector", "matrix_product_state")


class _Absent:
    """Stands for a class of a package that has not been imported."""

    run = None


def _class(module: str, name: str) -> type:
    found: type = getattr(sys.modules.get(module), name, _Absent)
    return found


def is_aer(backend: BackendV2) -> bool:
    """Whether it is one of Aer's own backends."""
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


def only_calls_aer(backend: BackendV2) -> bool:
    """Whether its `run` just hands the circuits and its noise to Aer, for an exact method."""
    known = [getattr(_class(*name), "run") for name in (_AER_BACKEND, _IBM_FAKE, _GENERIC_FAKE)]  # noqa: B009
    run = getattr(getattr(backend, "run", None), "__func__", object())
    return run in known and getattr(backend.options, "method", None) in _EXACT_METHODS


def max_shots(backend: BackendV2) -> int | None:
    """The most shots for one circuit, from the places where backends say that."""
    configuration = backend.configuration() if hasattr(backend, "configuration") else backend
    limits = [getattr(configuration, "max_shots", None)]
    allowed_range = getattr(backend.options, "validator", {}).get("shots")
    if isinstance(allowed_range, tuple):
        limits.append(allowed_range[1])
    return min((int(limit) for limit in limits if limit), default=None)


def default_ibm_sampler() -> type:
    """The class that IBM's users get as `SamplerV2`."""
    return _class("qiskit_ibm_runtime", "SamplerV2")


def is_ibm_sampler(kind: type) -> bool:
    """Whether that class is one of IBM's samplers."""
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
    """The backend that a sampler runs on, if it has one."""
    # Qiskit's sampler has a property, IBM's a method, and Aer's only a private attribute.
    own = getattr(sampler, "backend", None) or getattr(sampler, "_backend", None)
    if callable(own):
        own = own()
    return own if isinstance(own, BackendV2) else None


def run_options(sampler: BaseSamplerV2) -> Plain:
    """What a sampler passes on to its backend's `run`, apart from the shots."""
    options = getattr(sampler, "options", None)
    found = dict(getattr(options, "run_options", None) or {})
    model = getattr(getattr(options, "simulator", None), "noise_model", None)
    if model:  # IBM's older sampler, in local mode.
        found["noise_model"] = model
    for seed in (getattr(options, "seed_simulator", None), getattr(sampler, "seed", None)):
        if isinstance(seed, int | np.integer):
            found["seed_simulator"] = seed
    return {key: found[key] for key in found.keys() - {"shots", "memory", "parameter_binds"}}


def executions(sampler: BaseSamplerV2 | None, shots: int) -> int:
    """How often a pub that asks for `shots` is run. IBM's samplers round that when they twirl."""
    twirling = getattr(getattr(sampler, "options", None), "twirling", None)
    if twirling is None or True not in (twirling.enable_gates, twirling.enable_measure):
        return shots
    sizes = twirling.num_randomizations, twirling.shots_per_randomization
    fixed = [size for size in sizes if isinstance(size, int)]
    if len(fixed) == 2:
        return fixed[0] * fixed[1]
    step = fixed[0] if fixed else max(64, -(-shots // 32))
    return -(-shots // step) * step
