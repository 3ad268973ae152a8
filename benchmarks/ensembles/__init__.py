"""Several chains in one process: their predictions and their speed."""
