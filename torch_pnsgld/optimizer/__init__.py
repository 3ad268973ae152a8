"""The samplers that take the place of a `torch.optim.Optimizer`. Other names serve the layers above."""

# ruff: noqa: F401
from ._adaptive import AdaptivePNSGLD
from ._checkpoint import GroupOptions
from ._declared import DeclaringLayer, lies_within
from ._fisher import FisherPNSGLD, has_local_prior
from ._pnsgld import PNSGLD
from ._sampler import Sampler
from ._schedules import CyclicalCosine, PolynomialDecay, set_lr
from ._tensors import CHAINS_ATTRIBUTE
from ._unwrapping import unwrap

__all__ = ["PNSGLD", "AdaptivePNSGLD", "FisherPNSGLD"]
