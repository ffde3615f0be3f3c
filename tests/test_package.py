"""What importing the package offers."""

import subprocess
import sys

import pytest


@pytest.mark.slow
def test_modules_appear_on_demand():
    program = (
        "import sys, qiskit_optdetect as q; assert 'qiskit_optdetect.library' not in sys.modules;"
        "q.library.trine(); q.visualization.plot_bloch; assert 'library' in dir(q);"
        "assert 'matplotlib' not in sys.modules and not hasattr(q, 'other')"
    )
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0


@pytest.mark.slow
def test_the_import_loads_no_more_of_scipy_than_qiskit_does():
    program = (
        "import sys, qiskit, qiskit.quantum_info; before = set(sys.modules);"
        "import qiskit_optdetect; print(*set(sys.modules) - before)"
    )
    added = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert "qiskit_optdetect.result" in added
    slow = {"scipy.io", "scipy.linalg", "scipy.optimize", "scipy.sparse", "scipy.stats"}
    assert {*slow, "cvxpy", "qiskit_aer"}.isdisjoint(added)
