"""Short circuits for entangled states on 6 to 12 qubits."""
