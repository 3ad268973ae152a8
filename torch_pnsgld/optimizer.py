"""The samplers that take the place of a `torch.optim.Optimizer`."""

from typing import Literal

from torch import Tensor
from torch.optim.optimizer import ParamsT

from ._sampler import Sampler as Sampler
from ._sampler import unwrap as unwrap
from .constraints import Constraint
from .skews import Skew

__all__ = ["PNSGLD"]


class PNSGLD(Sampler):
    """Penalized nonreversible stochastic gradient Langevin dynamics.

    A parameter group is one vector x of length d: its trainable tensors in order, each flattened row by
    row. With N = `num_data`, T = `temperature`, mu = `momentum` and P the projection onto the set C:

        eta = lr / N
        g   = N (grad + weight_decay x) + (2 / delta) (x - P(x))
        b  <- mu b + g - sqrt(2 (1 - mu) T / eta) xi,      xi ~ N(0, I)
        x  <- x - eta (b + J(x) g)

    The target is exp(-(N (loss + weight_decay |x|^2 / 2) + dist(x, C)^2 / delta) / T). Conditioned on C,
    that is the constrained posterior. `lr`, `constraint`, `skew`, `delta`, `momentum`, `weight_decay` and
    `temperature` can be set for each group.

    Args:
        params: tensors, named tensors or groups, as for any optimizer.
        lr: as in `torch.optim.SGD`. A group whose `lr` is 0 does not change at all.
        num_data: the size of the data set for a mean loss; 1 when the loss is the whole potential.
        constraint: the convex set C, from `torch_pnsgld.constraints`.
        skew: the operator J, from `torch_pnsgld.skews`.
        delta: the softness of the wall. `None` means 4 eta (1 + M^2) at the current `lr`, where
            M = `skew.norm_bound(d)`.
        momentum, weight_decay: as in `torch.optim.SGD`.
        temperature: 1 samples the posterior, and 0 optimizes.
        chains: the length of a leading axis of independent chains that every tensor has.
        noise: `"averaged"` uses (xi_k + xi_{k+1}) / 2, which has less step-size bias; it needs mu = 0.
        keep_feasible: the tensors hold P(x) and the sampler holds x - P(x), so that the loss is never
            evaluated outside C. The drift there is then not a gradient, and a strong skew turns that into
            bias: let `tune` or `sample` choose the skew.
        seed: the noise is a function of the seed, the group and the step. `None` draws one from torch's
            global generator.
        fused: `None` uses the CPU kernel where it applies, `False` never, and `True` raises where it cannot.
        check_finite: raise `DivergenceError`, before anything changes, on a non-finite gradient or iterate.

    Example:
        >>> x = torch.zeros(1000, 2, requires_grad=True)
        >>> sampler = PNSGLD([x], lr=0.01, num_data=1, constraint=constraints.Box(lower=0.0), chains=1000)
        >>> for _ in range(300):
        ...     sampler.zero_grad()
        ...     (x.square().sum() / 2).backward()
        ...     sampler.step()
        >>> sampler.iterates()[0].shape
        torch.Size([1000, 2])
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor,
        *,
        num_data: float,
        constraint: Constraint | None = None,
        skew: Skew | None = None,
        delta: float | None = None,
        momentum: float = 0.0,
        weight_decay: float = 0.0,
        temperature: float = 1.0,
        chains: int | None = None,
        noise: Literal["euler", "averaged"] = "euler",
        keep_feasible: bool = False,
        seed: int | None = None,
        fused: bool | None = None,
        check_finite: bool = True,
    ) -> None:
        given = {
            "lr": lr,
            "num_data": num_data,
            "constraint": constraint,
            "skew": skew,
            "delta": delta,
            "momentum": momentum,
            "weight_decay": weight_decay,
            "temperature": temperature,
            "chains": chains,
            "noise": noise,
            "keep_feasible": keep_feasible,
            "seed": seed,
            "fused": fused,
            "check_finite": check_finite,
        }
        super().__init__(params, given)
