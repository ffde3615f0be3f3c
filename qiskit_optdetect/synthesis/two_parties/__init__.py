"""The local family: one party measures, and the other acts on the result."""
