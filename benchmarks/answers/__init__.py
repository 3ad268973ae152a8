"""What a `Trace` answers: its check, feasible draws, ESS, and the cost of predictions."""
