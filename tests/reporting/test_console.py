"""Everything can be printed where the output is redirected on Windows."""

import io
import sys

from qiskit import QuantumCircuit

from qiskit_optdetect import OptimalDiscrimination, append_measurement, library


def test_every_report_fits_cp1252(monkeypatch):
    stream = io.TextIOWrapper(io.BytesIO(), encoding="cp1252", write_through=True)
    monkeypatch.setattr(sys, "stdout", stream)
    result = OptimalDiscrimination(library.bell()).solve()
    reports = [
        result,
        result.ensemble,
        result.povm,
        result.certificate,
        result.evaluate(result.povm),
        result.povm.describe(result.to_circuit()),
        result.verify(100, seed=1),
        append_measurement(QuantumCircuit(2), result, [0, 1]),
    ]
    print(*reports, sep="\n")
    printed = stream.buffer.getvalue().decode("cp1252")
    assert ("X >= p_i rho_i" in printed, "Phi+" in printed, "\\u" in printed) == (True, True, False)
