"""`sample_around`, beside the checkpoint, a Laplace approximation and exact posteriors."""
