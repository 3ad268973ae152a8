"""The samplers that take the place of a `torch.optim.Optimizer`. Other names serve the layers above."""

from ._adaptive import AdaptivePNSGLD
from ._checkpoint import GroupOptions as GroupOptions
from ._fisher import FisherPNSGLD
from ._pnsgld import PNSGLD
from ._sampler import Sampler as Sampler
from ._sampler import unwrap as unwrap
from ._schedules import CyclicalCosine as CyclicalCosine
from ._schedules import PolynomialDecay as PolynomialDecay
from ._schedules import set_lr as set_lr
from ._tensors import CHAINS_ATTRIBUTE as CHAINS_ATTRIBUTE

__all__ = ["PNSGLD", "AdaptivePNSGLD", "FisherPNSGLD"]
