"""From a POVM's factors to a checked circuit. Internal."""
