"""The fused steps of `PNSGLD` and `AdaptivePNSGLD`, beside other samplers and optimizers."""
