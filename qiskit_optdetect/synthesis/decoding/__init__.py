"""From a circuit's bits to its outcomes: the decoders, and how the best one is found."""
