"""Measurements of product states that read each qubit alone, with no two-qubit gate."""
