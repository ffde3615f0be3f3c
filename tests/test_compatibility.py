"""Tries each cell of the manual's table of what works with what."""

import warnings
from pathlib import Path

import numpy as np
import pytest
from qiskit.circuit.library import XGate

from qiskit_optdetect import (
    ChannelDiscrimination,
    Ensemble,
    InvalidInputError,
    OptDetectWarning,
    OptimalDiscrimination,
    library,
)
from qiskit_optdetect.strategies import (
    BayesCost,
    Custom,
    ErrorMargin,
    Exclusion,
    FixedInconclusive,
    MaximumConfidence,
    Minimax,
    MinimumError,
    NeymanPearson,
    OneWayLOCC,
    Unambiguous,
)
from tests.devices.stand_ins import awkward_noise, told
from tests.wide_states import ghz, products

PAGE = Path(__file__).parent.parent / "docs/reference/compatibility.md"
HEADING, _, *ROWS = (
    [cell.strip() for cell in line.strip("|").split("|")]
    for line in PAGE.read_text(encoding="utf-8").splitlines()
    if line.startswith("|")
)
DEVICE = told(awkward_noise(0.003, 0.01))


def for_each(states, *strategies):
    return [OptimalDiscrimination(states, strategy=strategy) for strategy in strategies]


TRINES, NOISY = library.trine().copies(2), Ensemble.from_bloch([[0, 0, 0.9], [0.3, 0.2, 0.7]])
PAIR = library.random_ensemble(2, 4, seed=1)
PROBLEMS = {
    "`MinimumError`, `BayesCost`, plain `Exclusion`": for_each(
        library.trine(), MinimumError(), BayesCost([[0, 1, 2], [1, 0, 1], [1, 1, 0]]), Exclusion()
    ),
    "`ErrorMargin`, `FixedInconclusive`, `NeymanPearson`, `Minimax`, `WorstCase`, `Custom`": [
        *for_each(library.trine(), ErrorMargin(0.2), FixedInconclusive(0.2), Minimax()),
        *for_each(["0", "+"], NeymanPearson(0.2), Custom(np.eye(2), equal=[(np.eye(2, k=1), 0.2)])),
        *for_each(Ensemble(["0", "r", "1"], labels=["a", "a", "b"]), "worst-case:0.2"),
    ],
    "`Unambiguous`, any other bound of 0, `MaximumConfidence`": for_each(
        TRINES, Unambiguous(), ErrorMargin(0), MaximumConfidence()
    ),
    "`ppt`, with or without an extension": for_each(
        PAIR, MinimumError(ppt=[0]), MinimumError(ppt=[0], extension=2)
    ),
    "`OneWayLOCC`": for_each(TRINES, OneWayLOCC([0])),
    "Product states on over 5 qubits": for_each(products(7, 2), None),
    "Entangled states on 6 to 12 qubits": for_each([ghz(7, phase) for phase in (0, 2, 4)], None),
    "Entangled states on over 12 qubits": for_each([ghz(13, phase) for phase in (0, 2, 4)], None),
    "Many copies of a mixed qubit": for_each(NOISY.copies(20), None),
    "States known by their overlaps": for_each(Ensemble.from_gram([[1, 0.6], [0.6, 1]]), None),
    "Channels": [ChannelDiscrimination(["I", "X"])],
    "Channels with `reference_qubits`": [ChannelDiscrimination(list("IXH"), reference_qubits=0)],
}


def attempt(feature, problem, result, row):
    is_for_channels = isinstance(problem, ChannelDiscrimination)
    box = [XGate()] * is_for_channels
    if feature == "Exact circuit":
        return result.to_circuit(*box, method="analytic")
    if feature == "Budget":
        return result.to_circuit(*box, max_two_qubit_gates=0)
    if feature == '`"noise_aware"`':
        return result.to_circuit(*box, method="noise_aware", backend=DEVICE)
    if feature == "`tune`":
        return result.tune(20)
    if feature == "`evaluate`":
        return result.evaluate(result.povm)
    if feature == "Accessible information":
        return result.ensemble.accessible_information()
    if feature == "`minimal`":
        return problem.solve(minimal=True)
    assert feature == "`verify`"
    if row.startswith("Many copies"):
        return result.verify(20, circuit=result.to_circuit(max_two_qubit_gates=0))
    return result.verify(20)


@pytest.mark.slow
@pytest.mark.parametrize("row", ROWS, ids=lambda row: row[0])
def test_each_cell(row, tmp_path):
    name, *cells = row
    errors = {"no": InvalidInputError, "–": (AttributeError, TypeError, InvalidInputError)}
    for problem in PROBLEMS[name]:
        result = problem.solve()
        result.save(tmp_path / "result")
        assert type(result).load(tmp_path / "result").certificate.check()
        for feature, cell in zip(HEADING[1:], cells, strict=True):
            with warnings.catch_warnings(action="ignore", category=OptDetectWarning):
                if cell == "yes":
                    assert attempt(feature, problem, result, name) is not None
                else:
                    with pytest.raises(errors[cell]):
                        attempt(feature, problem, result, name)
