"""Arguments that belong elsewhere, and the advice that they get."""

import numpy as np
import pytest
from qiskit.circuit.library import IGate, SGate, XGate
from qiskit.quantum_info import Choi, Operator
from qiskit_aer import AerSimulator
from qiskit_aer.noise import depolarizing_error

from qiskit_optdetect import (
    InvalidInputError,
    decode_counts,
)
from qiskit_optdetect.cli import main
from tests.reference import solve

NOISE = depolarizing_error(0.4, 1)


@pytest.mark.parametrize(
    "channels",
    [
        [IGate(), XGate()],
        ["I", "X"],
        [Operator(IGate()), Operator(SGate())],
        [np.eye(2), np.diag([1, 1j])],
        [Choi(IGate()), Choi(NOISE)],
        [Choi(IGate()).data, Choi(NOISE).data],
        [IGate(), NOISE],
    ],
)
def test_operations_are_sent_to_the_right_class(channels):
    with pytest.raises(InvalidInputError, match="ChannelDiscrimination") as caught:
        solve(channels)
    assert "normalize" not in str(caught.value)


def test_arguments_in_the_wrong_place(capsys):
    result = solve(["0", "+"])
    with pytest.raises(InvalidInputError, match="swapped"):
        decode_counts({"0": 1}, result.to_circuit())
    for call in (result.verify, result.verification_pubs, result.to_circuit):
        with pytest.raises(InvalidInputError, match="as backend="):
            call(AerSimulator())
    assert main(["--priors", ".3", ".7", "0", "+"]) == 2
    assert "--priors took all of .3 .7 0 +" in capsys.readouterr().err
