"""The sampler that takes AdamW's place."""

from collections.abc import Mapping, Sequence

from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._checks import integer
from ..constraints import Constraint
from ..skews import Skew
from ..step.dynamics import RANK, Fisher, FisherStepper
from ._sampler import PriorMean, Sampler, Wall


class FisherPNSGLD(Sampler):
    """Fit a network, and then sample its posterior, in the eigenbasis of the Fisher information.

    Keep AdamW's `lr`, drop the scheduler, and say how long the run is. The loss must be a mean negative log
    likelihood. Each tensor is a matrix G, of its first axis by the rest, and the running means of G G' and
    G' G give each side an eigenbasis (SOAP: Vyas et al., 2024). A long side gets a *frame* instead: its
    `rank` leading eigenvectors U, and the rest along the axes, F = [I - U U'; U']. In these coordinates, g is
    the gradient of the loss and the prior, and v the running mean of g^2. With N = `num_data`,
    T = `temperature` and the prior's sd s:

        in the fit:   P = lr_t / sqrt(v);                m <- 0.9 m + 0.1 g
        after it:     P = c / (v + (c / (0.12 s))^2);    m <- 0.9 m + 0.1 (g + sqrt(2 T / (N P) - v / 2) xi)
        always:       x <- x - F' P m,                   with c = 0.4 T / N and xi ~ N(0, I)

    The second phase is underdamped Langevin dynamics in a damped Fisher metric (Ahn, Korattikara and Welling,
    2012). Minibatch noise supplies at most a fifth of its temperature. It does not depend on `lr`, and goes
    on past `total_steps`. Inside the set, the target is exp(-(N loss + |x - prior_mean|^2 / (2 s^2)) / T).

    With `prior_sd=None` the fit has no prior. Each tensor's prior is then centred on the fit, as
    wide as the fit has moved that tensor, and narrower beside a wall. This is a *local* posterior: the true
    one in directions that the data determine well, and narrower in the others.

    Args:
        params: tensors, named tensors or groups, as for any optimizer.
        lr: as for AdamW. lr_t warms up to the largest `lr` so far, and falls to a tenth of it by the end of
            the fit, so a scheduler's decay has no effect.
        num_data: N, the number of terms that the loss is a mean of in the whole data set, such as tokens.
        total_steps: the number of calls to `step` that the run will make.
        fit_fraction: the share of them that fits, and gives no draws.
        weight_decay: as for AdamW: a step of the fit takes lr_t `weight_decay` x off x. It is not the prior,
            and ends with the fit. It can be set for each group.
        prior_sd: s, as a number; or a number or a tensor of its shape for each parameter, in a mapping from
            their names or a sequence in a group's order. It can be set for each group.
        prior_mean: with `prior_sd`, the prior's centre in place of 0. Its forms are as in `PNSGLD`.
        constraint: a convex set from `torch_pnsgld.constraints`. The fit stays inside it.
        skew: an operator J from `torch_pnsgld.skews`. While sampling, it turns P^(1/2) m.
        wall: None keeps every draw inside: by the set's `smooth_map`, or if it has none as `"reflect"` does.
            That mirrors, and lowers the 0.12 above where a step meets more walls than it can mirror at. Under
            `"penalty"`, a draw may lie a little outside.
        temperature: 1 samples the posterior, and 0 stays at the fit.
        max_side: the longest side that gets a whole eigenbasis. Under `"reflect"` and `"penalty"`, a group
            in a `Box` gets no basis and no frame if it has more entries than both this and 256.
        rank: the number of eigenvectors in a longer side's frame. At 0 that side stays along its axes.
        compile: whether `torch.compile` fuses the entrywise formulas. By default it does so on a CPU, for
            large tensors in a run that is long enough to repay it. On a GPU, True also replays the step from
            CUDA graphs. If either fails there is one warning, and the run goes on.
        chains, seed, check_finite: as in `PNSGLD`.

    Examples:
        >>> x = torch.zeros(500, 2, requires_grad=True)
        >>> sampler = FisherPNSGLD([x], lr=0.01, num_data=1, total_steps=600, fit_fraction=0.3, chains=500)
        >>> for _ in range(600):
        ...     sampler.zero_grad()
        ...     (((x - 0.5) / 0.02).square().sum() / 2).backward()
        ...     sampler.step()
        >>> print(f"{x.mean():.2f} {x.std():.2f}")
        0.50 0.02
    """

    _kind = Fisher
    _stepper_type = FisherStepper

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-3,
        *,
        num_data: float,
        total_steps: int,
        fit_fraction: float = 0.7,
        weight_decay: float = 0.0,
        prior_sd: float | Mapping[str, float | Tensor] | Sequence[float | Tensor] | None = None,
        prior_mean: PriorMean = None,
        constraint: Constraint | None = None,
        skew: Skew | None = None,
        wall: Wall | None = None,
        temperature: float = 1.0,
        max_side: int = 64,
        rank: int = RANK,
        chains: int | None = None,
        seed: int | None = None,
        check_finite: bool = True,
        compile: bool | None = None,
    ) -> None:
        # The momentum is an option, since OneCycleLR asks for it.
        super().__init__(params, {**locals(), "momentum": 0.9, "plan": None})

    def start_sampling(self, steps: int) -> None:
        """End the fit now, as when a validation loss has stopped falling, and plan `steps` more steps.

        Up to a tenth of them finish the decay of `lr`. A `Trace` spaces its draws over the rest.

        Examples:
            >>> x = torch.zeros(3, requires_grad=True)
            >>> sampler = FisherPNSGLD([x], num_data=100, total_steps=10_000)
            >>> for _ in range(30):
            ...     x.grad = x.detach() - 1
            ...     sampler.step()
            >>> sampler.start_sampling(200)
            >>> sampler.sampling_steps()
            range(51, 231)
        """
        steps = integer("steps", steps, at_least=1)
        if not self.step_count and any(group["prior_sd"] is None for group in self.param_groups):
            raise ValueError(
                "start_sampling was called before the first step, which leaves no fit to take the prior's "
                "width from. Take some steps first, or pass prior_sd."
            )
        for options in self.param_groups:
            Fisher.start_sampling(options, steps)

    @property
    def planned_steps(self) -> int:
        return int(self.param_groups[0]["total_steps"])

    def warm_up_advice(self) -> str:
        return (
            f"The sampler has taken {self.step_count} of total_steps={self.planned_steps}, and its fit gives "
            f"no draw until after step {self.warm_up_end}. Set total_steps to the length of the run, with "
            "fit_fraction below 1."
        )


def has_local_prior(sampler: Sampler) -> bool:
    """Return whether some group's prior is centred on the fit."""
    return isinstance(sampler, FisherPNSGLD) and any(
        each["prior_sd"] is None for each in sampler.param_groups
    )
