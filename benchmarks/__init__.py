"""The figures in docs/explanation/benchmarks.md. Run each as `python -m benchmarks.NAME`."""

import os

# QICS has parallel loops, which take up to five times as long if any other core is busy.
os.environ["NUMBA_NUM_THREADS"] = "1"
