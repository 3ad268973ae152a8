"""`FisherPNSGLD`'s step on the shapes of large networks, and `make gpu-check`."""
