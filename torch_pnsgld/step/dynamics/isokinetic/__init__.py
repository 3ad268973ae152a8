"""`AdaptivePNSGLD`'s dynamics."""

from ._dynamics import Isokinetic as Isokinetic
