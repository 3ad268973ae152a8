"""`AdaptivePNSGLD` beside Adam, and beside closed forms."""
