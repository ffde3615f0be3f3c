"""Check matrices, priors and labels. Repair what is slightly off, and refuse the rest."""
