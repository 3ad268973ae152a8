"""A Pyro model as a potential. Import it only once Pyro is known to be installed."""

# ruff: noqa: F401
from ._posterior import Posterior
from ._starts import find_starts
