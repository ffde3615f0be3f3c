"""`python -m qiskit_optdetect`."""

import sys

from qiskit_optdetect.cli import main

sys.exit(main())
