"""From a circuit to counts, and from counts to a verdict. Internal."""
