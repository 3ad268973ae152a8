"""The sampler with a diagonal scale and a step that adapt."""

from typing import Literal

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..constraints import Constraint
from ..skews import Skew
from ..step.dynamics import Isokinetic
from ._sampler import PriorMean, Sampler, Wall


class AdaptivePNSGLD(Sampler):
    """The penalty and the skew on constant-speed Langevin dynamics, with a scale and a step that adapt.

    It takes the place of AdamW. For each group and chain, x is the vector of d trainable entries, u a unit
    velocity of D = d + 2 entries (two are idle), S a diagonal scale of root mean square 1, and T the
    temperature. With g = N (grad + weight_decay (x - prior_mean)), and P the projection onto the set C:

        f = -S g / T - (x - P(x)) / (2 h^2 S);   e = f / |f|;   a = h sqrt(D) |f| / (D - 1);   z = exp(-a)
        u  <- normalize((1 - z) (1 + z + u.e (1 - z)) e + 2 z u)
        u' <- normalize(momentum u + sqrt((1 - momentum^2) / D) xi),      xi ~ N(0, I)
        x  <- x + h sqrt(D) S ((u + u') / 2 + tanh(a) J(x / S) e)

    The speed is fixed, so no gradient can throw a chain away, and most of the energy of minibatch noise is
    carried off. That wall is a box's; other sets and a skew make it softer. Conditioned on C, the target is
    exp(-N (loss + weight_decay |x - prior_mean|^2 / 2) / T).

    The first `adapt_steps` steps give no draws. In them S follows (1 + mean g^2)^(-1/4), and h falls from
    `lr` to the step at which the gradient turns u by a = 0.3, if that is smaller. Their first half, up
    to max(1000, N / 2) steps, is a noiseless descent, after which u is drawn anew. Then S and h / `lr`
    freeze, and a scheduler scales h. A skew lowers that a, to 0.12 for one of norm 1. The part of g across
    C's equalities is dropped.

    Args:
        params: tensors, named tensors or groups, as for any optimizer.
        lr: the largest h, which is about how far an entry moves in a step, as in Adam.
        num_data: N, the size of the data set for a mean loss; 1 when the loss is the whole potential.
        adapt_steps: the length of the warm-up. Lengthen it for a model that AdamW needs far longer to fit.
        constraint, skew, prior_mean, chains, seed, fused, check_finite: as in `PNSGLD`.
        wall: `"reflect"` mirrors a step that leaves C, velocity included, so the model is always inside. It
            takes no skew, and in any set but a `Box` it uses S = 1.
        momentum: the share of the velocity that a step keeps.
        weight_decay: the prior N(prior_mean, s^2) is 1 / (N s^2). It is not AdamW's decoupled decay.
        temperature: 1 samples the posterior, and 0 goes on with the descent.

    Examples:
        >>> x = torch.zeros(100, 2, requires_grad=True)
        >>> sampler = AdaptivePNSGLD([x], num_data=1, adapt_steps=200, chains=100)
        >>> for _ in range(400):
        ...     sampler.zero_grad()
        ...     (((x - 0.1) / 0.002).square().sum() / 2).backward()
        ...     sampler.step()
        >>> print(f"{x.mean():.2f} {x.std():.3f}")
        0.10 0.002
    """

    _kind = Isokinetic

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 3e-3,
        *,
        num_data: float,
        adapt_steps: int = 2000,
        constraint: Constraint | None = None,
        skew: Skew | None = None,
        wall: Wall = "penalty",
        momentum: float = 0.99,
        weight_decay: float = 0.0,
        prior_mean: PriorMean = None,
        temperature: float = 1.0,
        chains: int | None = None,
        seed: int | None = None,
        fused: bool | Literal["triton"] | None = None,
        check_finite: bool = True,
    ) -> None:
        super().__init__(params, locals())

    def step_sizes(self) -> list[Tensor]:
        """Return each group's h at its current `lr`, as `[chains]`. It is 0 where every tensor is frozen."""
        chains = self.defaults["chains"] or 1
        sizes = []
        for options, dynamics in zip(self.param_groups, self._current(), strict=True):
            if dynamics is None:
                sizes.append(torch.zeros(chains))
            else:
                sizes.append(options["chain_state"][:, 2] * float(options["lr"]))
        return sizes

    def warm_up_advice(self) -> str:
        steps = self.param_groups[0]["adapt_steps"]
        advice = f"The sampler adapts for adapt_steps={steps}: run well beyond that, or lower it."
        return advice if steps else ""
