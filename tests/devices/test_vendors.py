"""One small stand-in for each trait of other vendors' backends."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Gate, Measure, Parameter
from qiskit.circuit.library import RXGate, RZGate, XGate
from qiskit.providers import Options
from qiskit.transpiler import InstructionProperties, PassManager, Target
from qiskit.transpiler.passes import RemoveDiagonalGatesBeforeMeasure
from qiskit.transpiler.preset_passmanagers.plugin import PassManagerStagePluginManager
from qiskit_aer import AerSimulator

from qiskit_optdetect import ChannelDiscrimination, OptDetectWarning, library
from qiskit_optdetect.devices import noise
from qiskit_optdetect.devices.device import Device
from tests.devices.stand_ins import Secretive, awkward_noise
from tests.reference import solve

RESULT = solve(library.random_ensemble(3, 2, seed=1))


class NamesItsNoise(Secretive):
    @classmethod
    def _default_options(cls):
        return Options(shots=100, noise_model="ideal")


class RefusesShots(Secretive):
    def run(self, run_input, shots):
        if shots > 2000:
            raise ValueError("Shots must be in the range [1, 2000].")
        return super().run(run_input, shots)


class StatesItsShots(RefusesShots):
    MAX_SHOTS = 2000


def test_an_option_called_noise_model_may_be_a_string():
    backend = NamesItsNoise()
    assert RESULT.to_circuit(backend=backend).metadata["exact"]
    assert RESULT.verify(2000, backend=backend, seed=1).consistent


@pytest.mark.parametrize("kind", [RefusesShots, StatesItsShots])
def test_shots_are_split_at_the_backends_limit(kind):
    backend = kind()
    run = RESULT.verify(backend=backend)
    assert (run.shots, run.consistent, len(backend.jobs)) == (10_000, True, 1)


def test_pubs_keep_to_a_stated_limit_and_other_refusals_pass_through():
    assert {shots for _, _, shots in RESULT.verification_pubs(backend=StatesItsShots())} == {2000}

    class Closed(Secretive):
        def run(self, run_input, shots):
            raise ValueError("Closed for 30 minutes.")

    with pytest.raises(ValueError, match="Closed"):
        RESULT.verify(backend=Closed())


class Moves(RemoveDiagonalGatesBeforeMeasure):
    """Like IQM's stage, it drops each last RZ, and adds an opaque gate."""

    def run(self, dag):
        for node in dag.op_nodes():
            is_last = not any(hasattr(later, "op") for later in dag.quantum_successors(node))
            if node.name == "u" and is_last:
                dag.substitute_node(node, type(node.op)(node.op.params[0], 0, node.op.params[2]))
        dag.apply_operation_front(Gate("move", 1, []), dag.qubits[:1])
        return dag


class Schedules(Secretive):
    def get_scheduling_stage_plugin(self):
        return "moves"

    def run(self, run_input, shots):
        assert all(circuit.count_ops()["move"] == 1 for circuit in run_input)
        plain = [circuit.copy() for circuit in run_input]
        for circuit in plain:
            circuit.data = [item for item in circuit.data if item.name != "move"]
        return super().run(plain, shots)


@pytest.mark.slow
def test_a_vendors_last_stage_gets_each_whole_circuit_once(monkeypatch):
    usual = PassManagerStagePluginManager.get_passmanager_stage

    def stage(self, name, plugin, *arguments, **options):
        return (
            PassManager([Moves()])
            if plugin == "moves"
            else usual(self, name, plugin, *arguments, **options)
        )

    monkeypatch.setattr(PassManagerStagePluginManager, "get_passmanager_stage", stage)
    channels = ChannelDiscrimination([RXGate(1), RZGate(1.5)], uses=2).solve()
    for result in (RESULT, channels):
        assert result.verify(3000, backend=Schedules(), seed=1).consistent


def test_a_vendors_own_gate_has_its_calibrated_error():
    class Flip(Gate):
        def __init__(self):
            super().__init__("flip", 1, [])

        def __array__(self, dtype=None, copy=None):
            return np.array(XGate().to_matrix(), dtype)

    backend = Secretive()
    backend._target = Target(num_qubits=1)
    backend._target.add_instruction(Flip(), {(0,): InstructionProperties(error=0.1)})
    backend._target.add_instruction(RZGate(Parameter("a")))
    backend._target.add_instruction(Measure())
    circuit = QuantumCircuit(1)
    circuit.append(Flip(), [0])
    errors = noise.of_device(Device.read(backend), [0])
    ((operation, qubits, _),) = errors.steps(circuit)
    assert errors.superoperator(operation, qubits)[3, 0] == pytest.approx(0.1)


def test_hidden_noise_is_said_to_be_unknown():
    backend = Secretive(awkward_noise())
    with pytest.warns(OptDetectWarning, match="no data on its noise.*tune"):
        RESULT.to_circuit("noise_aware", backend=backend)
    RESULT.to_circuit("noise_aware", backend=AerSimulator())
    assert "assuming no noise, as secretive gives no data" in str(RESULT.verify(backend=backend))
    assert "gives no data" not in str(RESULT.verify(100))


def test_a_backend_without_delays_says_that_it_leaves_them_out():
    one = QuantumCircuit(1)
    one.x(0)
    one.delay(100, 0)
    with pytest.warns(OptDetectWarning, match="no delay instruction"):
        assert solve(["0", one]).verify(10, backend=Secretive()).success_rate == 1
