"""The samplers that take the place of a `torch.optim.Optimizer`."""

from collections.abc import Iterable, Mapping
from typing import Any, Literal

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ._options import NEWER_DEFAULTS
from ._sampler import Sampler as Sampler
from ._sampler import unwrap as unwrap
from .constraints import Constraint
from .skews import Skew
from .step import CHAIN_STATE, is_adapting

__all__ = ["PNSGLD", "AdaptivePNSGLD"]

_Wall = Literal["penalty", "reflect"]
_PriorMean = Literal["initial"] | Mapping[str, Tensor] | Iterable[Tensor] | None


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

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor,
        *,
        num_data: float,
        constraint: Constraint | None = None,
        skew: Skew | None = None,
        wall: _Wall = "penalty",
        delta: float | None = None,
        momentum: float = 0.0,
        weight_decay: float = 0.0,
        prior_mean: _PriorMean = None,
        temperature: float = 1.0,
        chains: int | None = None,
        noise: Literal["euler", "averaged"] = "euler",
        keep_feasible: bool = False,
        seed: int | None = None,
        fused: bool | Literal["triton"] | None = None,
        check_finite: bool = True,
    ) -> None:
        given: dict[str, Any] = {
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
        for name, value in (("wall", wall), ("prior_mean", prior_mean)):
            if type(value) is not type(NEWER_DEFAULTS[name]) or value != NEWER_DEFAULTS[name]:
                given[name] = value
        super().__init__(params, given)


class AdaptivePNSGLD(Sampler):
    """The penalty and the skew on constant-speed Langevin dynamics, with a scale and a step that adapt.

    It takes the place of AdamW. For each group and chain, x is the vector of d trainable entries, u a unit
    velocity of D = d + 2 entries (two are idle), S a diagonal scale of root mean square 1, and T the
    temperature. With g = N (grad + weight_decay (x - prior_mean)), and P the projection onto the set C:

        f = -S g / T - (x - P(x)) / (2 h^2 S);   e = f / |f|;   a = h sqrt(D) |f| / (D - 1);   z = exp(-a)
        u  <- normalize((1 - z) (1 + z + u.e (1 - z)) e + 2 z u)
        u' <- normalize(momentum u + sqrt((1 - momentum^2) / D) xi),      xi ~ N(0, I)
        x  <- x + h sqrt(D) S ((u + u') / 2 + tanh(a) J(x / S) e)

    The speed is fixed, so no gradient can throw a chain away, and most of the heat of minibatch noise is
    carried off. That wall is a box's; other sets and a skew make it softer. Conditioned on C, the target is
    exp(-N (loss + weight_decay |x - prior_mean|^2 / 2) / T).

    The first `adapt_steps` steps give no draws. In them S follows (1 + mean g^2)^(-1/4), and h falls from
    `lr` to the step at which the gradient turns u by a = 0.3, if that is smaller. Their first half, up
    to max(1000, N / 2) steps, is a noiseless descent. Then S and h / `lr` freeze, and a scheduler scales h.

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

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 3e-3,
        *,
        num_data: float,
        adapt_steps: int = 2000,
        constraint: Constraint | None = None,
        skew: Skew | None = None,
        wall: _Wall = "penalty",
        momentum: float = 0.99,
        weight_decay: float = 0.0,
        prior_mean: _PriorMean = None,
        temperature: float = 1.0,
        chains: int | None = None,
        seed: int | None = None,
        fused: bool | Literal["triton"] | None = None,
        check_finite: bool = True,
    ) -> None:
        given = {
            "lr": lr,
            "num_data": num_data,
            "adapt_steps": adapt_steps,
            "constraint": constraint,
            "skew": skew,
            "wall": wall,
            "momentum": momentum,
            "weight_decay": weight_decay,
            "prior_mean": prior_mean,
            "temperature": temperature,
            "chains": chains,
            "seed": seed,
            "fused": fused,
            "check_finite": check_finite,
        }
        super().__init__(params, given)

    @property
    def warming_up(self) -> bool:
        """Whether the next step gives no draw, because the sampler is adapting or a schedule is exploring."""
        return super().warming_up or any(map(is_adapting, self.param_groups))

    def step_sizes(self) -> list[Tensor]:
        """Return each group's h at its current `lr`, as `[chains]`. It is 0 where every tensor is frozen."""
        return [
            options[CHAIN_STATE][:, 2] * float(options["lr"])
            if group
            else torch.zeros(options["chains"] or 1)
            for options, group in zip(self.param_groups, self._current_groups(), strict=True)
        ]

    def _counters(self, sampler_step: int) -> dict[str, Any]:
        return {**super()._counters(sampler_step), "adapt_start": sampler_step, "peak_lr": 0.0}
