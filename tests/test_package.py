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
