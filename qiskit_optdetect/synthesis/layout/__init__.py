"""Which qubits a circuit gets, and which pairs of them may share a gate."""
