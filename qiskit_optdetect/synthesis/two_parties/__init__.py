"""The family of circuits for two parties: one measures, and the other acts on the result."""
