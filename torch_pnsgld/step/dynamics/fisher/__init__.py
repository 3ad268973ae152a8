"""`FisherPNSGLD`'s dynamics."""

from ._dynamics import RANK as RANK
from ._dynamics import Fisher as Fisher
