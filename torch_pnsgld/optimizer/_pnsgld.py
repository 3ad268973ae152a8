"""The sampler that takes the paper's step."""

from typing import Literal

from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..constraints import Constraint
from ..skews import Skew
from ..step.dynamics import Langevin
from ._checkpoint import NEWER_DEFAULTS
from ._sampler import PriorMean, Sampler, Wall


class PNSGLD(Sampler):
    """Penalized nonreversible stochastic gradient Langevin dynamics.

    A parameter group is one vector x of length d: its trainable tensors in order, each flattened row by
    row. With N = `num_data`, T = `temperature`, mu = `momentum` and P the projection onto the set C:

        eta = lr / N
        g   = N (grad + weight_decay (x - prior_mean)) + (2 / delta) (x - P(x))
        b  <- mu b + g - sqrt(2 (1 - mu) T / eta) xi,      xi ~ N(0, I)
        x  <- x - eta (b + J(x) g)

    The target is exp(-(N (loss + weight_decay |x - prior_mean|^2 / 2) + dist(x, C)^2 / delta) / T).
    Conditioned on C, that is the constrained posterior. `lr`, `constraint`, `skew`, `wall`, `delta`,
    `momentum`, `weight_decay`, `prior_mean` and `temperature` can be set for each group.

    Args:
        params: tensors, named tensors or groups, as for any optimizer.
        lr: as in `torch.optim.SGD`. A group whose `lr` is 0 does not change at all.
        num_data: the size of the data set for a mean loss; 1 when the loss is the whole potential.
        constraint: the convex set C, from `torch_pnsgld.constraints`.
        skew: the operator J, from `torch_pnsgld.skews`.
        delta: the softness of the wall. `None` means 4 eta (1 + M^2) at the current `lr`, where
            M = `skew.norm_bound(d)`, or a softer wall where momentum and a skew make that one unstable.
        wall: `"reflect"` drops the penalty, and mirrors a step that leaves C, momentum included. The model is
            then always inside. It takes no `skew`, `delta` or averaged noise.
        momentum, weight_decay: as in `torch.optim.SGD`.
        prior_mean: where `weight_decay` pulls, in place of 0: `"initial"` for the weights as they are now, a
            mapping from the parameters' names to tensors, or a sequence of tensors. The values are copied.
        temperature: 1 samples the posterior, and 0 optimizes.
        chains: the length of a leading axis of independent chains that every tensor has.
        noise: `"averaged"` uses (xi_k + xi_{k+1}) / 2, which has less step-size bias; it needs mu = 0.
        keep_feasible: the tensors hold P(x) and the sampler holds x - P(x), so that the loss is never
            evaluated outside C. The drift there is then not a gradient, and a strong skew turns that into
            bias: let `tune` or `sample` choose the skew.
        seed: the noise is a function of the seed, the group and the step. `None` draws one from torch's
            global generator.
        fused: `None` uses the device's kernel where it applies, `False` never, and `True` raises where it
            cannot. `"triton"` forces the GPU kernel, also on CPU tensors under `TRITON_INTERPRET=1`.
        check_finite: raise `DivergenceError`, before anything changes, on a non-finite gradient or iterate.

    Examples:
        >>> x = torch.zeros(1000, 2, requires_grad=True)
        >>> sampler = PNSGLD([x], lr=0.01, num_data=1, constraint=constraints.Box(lower=0.0), chains=1000)
        >>> for _ in range(300):
        ...     sampler.zero_grad()
        ...     (x.square().sum() / 2).backward()
        ...     sampler.step()
        >>> sampler.iterates()[0].shape
        torch.Size([1000, 2])
    """

    _kind = Langevin

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor,
        *,
        num_data: float,
        constraint: Constraint | None = None,
        skew: Skew | None = None,
        wall: Wall = "penalty",
        delta: float | None = None,
        momentum: float = 0.0,
        weight_decay: float = 0.0,
        prior_mean: PriorMean = None,
        temperature: float = 1.0,
        chains: int | None = None,
        noise: Literal["euler", "averaged"] = "euler",
        keep_feasible: bool = False,
        seed: int | None = None,
        fused: bool | Literal["triton"] | None = None,
        check_finite: bool = True,
    ) -> None:
        arguments = dict(locals())
        for name, default in NEWER_DEFAULTS.items():
            if type(arguments[name]) is type(default) and arguments[name] == default:
                del arguments[name]
        super().__init__(params, arguments)
