"""Measurements by two distant parties: the best one-way protocol, and bounds on all."""
