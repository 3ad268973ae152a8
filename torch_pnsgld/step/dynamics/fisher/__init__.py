"""`FisherPNSGLD`'s dynamics."""

from ._dynamics import Fisher as Fisher
