"""Sets at the scale of a network: the draws, the fit and the time."""
