"""`AdaptivePNSGLD` beside Adam on networks, and both optimizers beside closed forms."""
