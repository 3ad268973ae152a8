"""Sets: the draws beside exact ones, constrained networks, and the cost of projections."""
