"""`PNSGLD`'s dynamics."""

from ._dynamics import Langevin as Langevin
