"""Read gates and noise channels."""
