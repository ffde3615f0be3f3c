"""IBM's own service, backend, sampler and job classes, over an in-process client."""

import json

import numpy as np
import pytest

pytest.importorskip("qiskit_ibm_runtime.executor_sampler")

from ibm_quantum_schemas.common import CompressedTensorModel
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import IBMBackend, QiskitRuntimeService, RuntimeJobV2
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from qiskit_ibm_runtime.quantum_program.params_converters import QUANTUM_PROGRAM_PARAMS_CONVERTERS


class Client:
    """Stands in for the HTTP client. `faults` maps a job's number to what goes wrong with it."""

    def __init__(self, fake, faulty_qubit=None):
        self.programs, self.faults = [], {}
        self.submissions, self.reads = [], []
        self._instance = "instance"
        self._properties = json.loads(json.dumps(fake.properties().to_dict(), default=str))
        if faulty_qubit is not None:
            parameters = self._properties["qubits"][faulty_qubit]
            parameters.append({**parameters[0], "name": "operational", "unit": "", "value": 0})

    def backend_properties(self, *_, **__):
        return json.loads(json.dumps(self._properties))

    def backend_status(self, name):
        state = {"operational": True, "pending_jobs": 0, "status_msg": "active"}
        return {"backend_name": name, "backend_version": "1", **state}

    def cloud_usage(self):
        return {}

    def program_run(self, params, backend_name, **details):
        if self.faults.get(len(self.programs)) == "refused":
            raise ConnectionError("connection dropped")
        self.programs.append(params)
        self.submissions.append(details)
        return {"id": f"job-{len(self.programs) - 1}", "backend": backend_name}

    def create_session(self, *_, **__):
        return {"id": "batch"}

    def close_session(self, _):
        pass

    def session_details(self, _):
        return {"state": "active", "accepting_jobs": self.faults.get("batch") != "expired"}

    def job_get(self, job_id, **_):
        fault = self.faults.get(int(job_id[4:]))
        if isinstance(fault, BaseException):
            raise fault
        return {"state": {"status": "Failed" if fault == "failed" else "Completed"}}

    def program(self, number):
        params = self.programs[number]
        converter = QUANTUM_PROGRAM_PARAMS_CONVERTERS[params["schema_version"]]
        return converter.decoder(converter.model.model_validate(params))[0]

    def job_results(self, job_id):
        number = int(job_id[4:])
        is_gone = self.submissions[number].get("private") and number in self.reads
        self.reads.append(number)
        if is_gone or self.faults.get(number) in ("empty", "failed"):
            return ""
        program, data = self.program(number), []
        for seed, item in enumerate(program.items, len(program.items) * number):
            job = AerSimulator().run(
                item.circuit, shots=program.shots, memory=True, seed_simulator=seed << 24
            )
            bits = np.array(
                [[bit == "1" for bit in shot[::-1]] for shot in job.result().get_memory()]
            )
            tensor = CompressedTensorModel.from_numpy(bits).model_dump(mode="json")
            data.append({"results": {item.circuit.cregs[0].name: tensor}, "metadata": {}})
        sent = self.programs[number]
        echoed = {
            key: sent["quantum_program"][key] for key in ("passthrough_data", "semantic_role")
        }
        version = sent["schema_version"]
        return json.dumps(
            {"schema_version": version, "data": data, "metadata": {"chunk_timing": []}, **echoed}
        )


def connect(faulty_qubit=None, fake=None):
    """A backend, its client, and a function that fetches a job by its id."""
    fake = fake or FakeManilaV2()
    client = Client(fake, faulty_qubit)
    service = object.__new__(QiskitRuntimeService)  # Its constructor would log in.
    service._channel, service._api_clients = "ibm_quantum_platform", {"instance": client}
    backend = IBMBackend(fake.configuration(), service, client, instance="instance")
    service._active_api_client = client
    service.backend = lambda name: backend
    return (
        backend,
        client,
        lambda job_id: RuntimeJobV2(backend, client, job_id, "executor", service),
    )
