"""The figures in docs/explanation/benchmarks.md. Run each as `python -m benchmarks.NAME`."""
