"""Circuits for states that are written out, on a few qubits."""
