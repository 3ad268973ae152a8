"""The five experiments of the paper, each run as `python -m examples.paper.NAME`."""
