"""Choose the next experiment: optimize an input through the posterior, under a constraint.

A network learns the yield of a mixture of four ingredients from 60 noisy trials. The shares must be
nonnegative and sum to 1. `trace.as_module()` is differentiable in its input, so projected gradient ascent
finds the recipe with the highest cautious yield, the draws' mean less one standard deviation.
"""

import torch
from torch import Tensor, nn
from torch.distributions import Dirichlet, Normal

from torch_pnsgld import FisherPNSGLD, Trace, constraints

BEST = torch.tensor([0.5, 0.3, 0.2, 0.0])
NOISE = 0.05
TRIALS = 60


def true_yield(shares: Tensor) -> Tensor:
    return 1 - 2 * (shares - BEST).square().sum(-1, keepdim=True)


def surrogate(x: Tensor, y: Tensor, steps: int = 1500) -> nn.Module:
    model = nn.Sequential(nn.Linear(4, 16), nn.Tanh(), nn.Linear(16, 1))
    sampler = FisherPNSGLD(
        model.parameters(), lr=0.02, num_data=len(x), total_steps=steps, fit_fraction=0.3, prior_sd=1.0
    )
    trace = Trace(sampler, model)
    for rows in torch.randint(len(x), (steps, 32)):
        sampler.zero_grad()
        loss = -Normal(model(x[rows]), NOISE).log_prob(y[rows]).mean()
        loss.backward()
        sampler.step()
    print(trace.check(x))
    return trace.as_module()


def best_recipe(module: nn.Module, start: Tensor) -> Tensor:
    shares = start.clone().requires_grad_()
    simplex = constraints.Simplex()
    for _ in range(100):
        yields = module(shares)  # [draws, 1]
        cautious_yield = yields.mean() - yields.std()
        (gradient,) = torch.autograd.grad(cautious_yield, shares)
        shares.data = simplex.project(shares.data + 0.05 * gradient)
    return shares.detach()


def main(steps: int = 1500) -> tuple[Tensor, Tensor]:
    """Return the best trial so far, and the proposal."""
    torch.manual_seed(0)
    x = Dirichlet(torch.ones(4)).sample([TRIALS])
    y = true_yield(x) + NOISE * torch.randn(TRIALS, 1)
    module = surrogate(x, y, steps)
    tried = x[y.argmax()]
    proposed = best_recipe(module, tried)
    for name, shares in (("best trial", tried), ("proposal", proposed)):
        yields = module(shares)
        print(
            f"{name}: {shares.numpy().round(2)}, predicted {yields.mean():.3f} +- {yields.std():.3f}, "
            f"true {true_yield(shares).item():.3f}"
        )
    return tried, proposed


if __name__ == "__main__":
    main()
