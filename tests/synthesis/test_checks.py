"""Every circuit is simulated before it is handed out. Here each check meets a wrong one."""

import numpy as np
import pytest
from qiskit.circuit.library import RXGate

from qiskit_optdetect import OptDetectError, library
from qiskit_optdetect.strategies import OneWayLOCC
from qiskit_optdetect.synthesis.chain import circuits as chain
from qiskit_optdetect.synthesis.dense import instrument
from qiskit_optdetect.synthesis.readable import tidy
from qiskit_optdetect.synthesis.two_parties import family as local
from tests.reference import random_problem, solve
from tests.wide_states import four_products

SLIP = RXGate(1e-6)


def test_a_wrong_chain_circuit_is_passed_over(monkeypatch):
    honest, offered = chain._drafts, []

    def wrong_one_first(*arguments):
        for draft in honest(*arguments):
            wrong = draft.circuit.copy_empty_like()
            wrong.append(SLIP, [0])
            for each in (draft._replace(circuit=wrong.compose(draft.circuit)), draft):
                offered.append(each)
                yield each

    monkeypatch.setattr(chain, "_drafts", wrong_one_first)
    result = solve(four_products(16))
    circuit = result.to_circuit("analytic")
    assert len(offered) == 2
    np.testing.assert_allclose(
        result.evaluate(circuit).confusion_matrix, result.confusion_matrix, atol=1e-9
    )


def test_tidying_that_changes_the_measurement_is_undone(monkeypatch):
    monkeypatch.setattr(tidy, "_with_fewer_angles", lambda gates, _: gates[1:])
    result = solve(*random_problem(2, 2))
    achieved = result.evaluate(result.to_circuit()).confusion_matrix
    np.testing.assert_allclose(achieved, result.confusion_matrix, atol=1e-9)


def test_a_circuit_that_leaves_the_wrong_state_is_refused(monkeypatch):
    honest = instrument._general

    def faulty(*arguments):
        gates = honest(*arguments)
        gates.unitary(0, SLIP.to_matrix())
        return gates

    monkeypatch.setattr(instrument, "_general", faulty)
    with pytest.raises(OptDetectError, match="No circuit left the states"):
        solve(library.trine()).povm.to_instruction(keep_state=True)


def test_a_wrong_circuit_for_two_parties_is_refused(monkeypatch):
    honest = local._append

    def faulty(circuit, stage, party):
        circuit.append(SLIP, party.qubits[:1])
        honest(circuit, stage, party)

    monkeypatch.setattr(local, "_append", faulty)
    with pytest.raises(OptDetectError, match="No circuit from this method matched"):
        solve(["00", "10", "+1", "-1"], strategy=OneWayLOCC([0])).to_circuit()


def test_a_wrong_table_for_a_bit_on_each_qubit_is_refused(monkeypatch):
    honest = chain._with_a_bit_for_each_qubit

    def faulty(draft):
        circuit, decoder = honest(draft)
        return circuit, type(decoder)(0 * decoder.table, decoder.num_outcomes)

    monkeypatch.setattr(chain, "_with_a_bit_for_each_qubit", faulty)
    with pytest.raises(OptDetectError, match="No circuit from this method matched"):
        solve(["0" * 8, "+" * 8]).to_circuit()
