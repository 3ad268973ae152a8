"""What `tune` finds and what it costs.

python -m benchmarks.tune_gains quadratic keep-feasible
python -m benchmarks.tune_gains magic --data-dir FOLDER
python -m benchmarks.tune_gains fashion --data-dir FOLDER_OF_IDX_FILES
"""

import argparse
import itertools
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from examples.paper import datasets
from torch_pnsgld import PNSGLD, Trace, constraints, theory, tune
from torch_pnsgld.skews import Skew

from . import _posteriors
from ._posteriors import Posterior


def closure_of(sampler: PNSGLD, loss: Callable[[], Tensor]) -> Callable[[], None]:
    def closure() -> None:
        sampler.zero_grad()
        loss().backward()

    return closure


def matrix_of(skew: Skew | None, d: int) -> Tensor | None:
    identity = torch.eye(d, dtype=torch.float64)
    return None if skew is None else skew(identity, identity).T


def quadratic(_: Path | None) -> None:
    """The paper's quadratic at delta = 0.0005 and its step-size rule, with the J that `tune` finds."""
    hessian = torch.diag(torch.tensor([1.0, 4001.0]))
    noise = torch.eye(2) / 8
    for seed in range(5):
        torch.manual_seed(seed)
        x = torch.tensor([2.0, 0.0], requires_grad=True)
        center = torch.tensor([1.0, 0.0])
        sampler = PNSGLD(
            [x], 1e-4, num_data=1, constraint=constraints.Affine([[0.0, 1.0]], [0.0]), delta=0.0005
        )
        tune(
            sampler,
            closure_of(
                sampler, lambda x=x, m=center: (x - m).square().sum() / 2 + x @ torch.randn(2) / 8**0.5
            ),
        )
        skew = matrix_of(sampler.param_groups[0]["skew"], 2)
        assert skew is not None
        eta = 0.0313 * theory.max_stable_step(hessian, skew)
        target = hessian.inverse()
        laws = (
            theory.euler_moments(hessian, skew, eta, k, center, target, gradient_noise=noise)
            for k in itertools.count()
        )
        steps = next(k for k, law in enumerate(laws) if theory.gaussian_w2(*law, [0, 0], target) <= 0.05)
        print(f"seed {seed}: a = {abs(skew[0, 1]):.1f}, W2 <= 0.05 after {steps} steps")


def run_tuned(posterior: Posterior, keep_feasible: bool, **settings: Any) -> tuple[PNSGLD, Tensor]:
    """Return a sampler, tuned unless `settings` has an `lr`, and its feasible draws."""
    x = posterior.mean.float().expand(512, -1).clone().requires_grad_()
    options = {"lr": 1.0, "constraint": posterior.constraint, "keep_feasible": keep_feasible, **settings}
    sampler = PNSGLD([("x", x)], num_data=1, chains=len(x), seed=0, **options)
    closure = closure_of(sampler, lambda: torch.vmap(posterior.potential)(x).sum())
    if not settings:
        tune(sampler, closure)
    trace = Trace(sampler, burn_in=1500, thin=20)
    for _ in range(5000):
        sampler.step(closure)
    return sampler, trace.feasible("drop" if trace.outside_fraction < 0.9 else "project")["x"]


def keep_feasible(_: Path | None) -> None:
    """The bias that `keep_feasible` adds under a skew that ignores it, and what tuning leaves of it."""
    for name in ("equalities", "halfspace"):
        posterior = _posteriors.POSTERIORS[name](Path())
        sampler, draws = run_tuned(posterior, False)
        settings = {key: sampler.param_groups[0][key] for key in ("lr", "delta", "skew")}
        rows = {
            "tuned without keep_feasible": draws,
            "those settings with keep_feasible": run_tuned(posterior, True, **settings)[1],
            "the same with delta=None": run_tuned(posterior, True, **{**settings, "delta": None})[1],
            "tuned with keep_feasible": run_tuned(posterior, True)[1],
        }
        for label, kept in rows.items():
            print(
                "{}, {}: mean error {:.3f} sd, sd error {:.1%}".format(name, label, *posterior.errors(kept))
            )


def magic(folder: Path) -> None:
    """Minibatches on MAGIC: the exact speed and bias of the tuned settings on the Laplace approximation."""
    signed = _posteriors.logistic_data(datasets.MAGIC, folder)
    posterior = _posteriors.logistic(datasets.MAGIC, folder)
    (n, d) = signed.shape
    misses = (-signed @ posterior.mean).sigmoid()
    hessian = torch.eye(d) + signed.T * (misses * (1 - misses)) @ signed

    def make(batch: int, x: Tensor, **options: Any) -> tuple[PNSGLD, Callable[[], None]]:
        sampler = PNSGLD(
            [("x", x)],
            num_data=n,
            weight_decay=1 / n,
            chains=len(x),
            constraint=posterior.constraint,
            **options,
        )

        def loss() -> Tensor:
            rows = signed[torch.randint(n, (len(x), batch))]
            return -functional.logsigmoid(rows @ x.unsqueeze(-1)).mean(1).sum()

        return sampler, closure_of(sampler, loss)

    for batch, seed in itertools.product((128, 1024), range(3)):
        noise = n**2 / batch * (signed * misses.unsqueeze(-1)).T.cov()
        cells = []
        for skew in (None, "auto"):
            torch.manual_seed(seed)
            report = tune(
                *make(batch, torch.zeros(1, d, dtype=torch.float64, requires_grad=True), lr=0.1), skew=skew
            )
            chain = (hessian, matrix_of(report.skew[0], d), report.lr[0] / n)
            time = float(theory.autocorrelation_times(*chain, gradient_noise=noise).max())
            ratios = (
                theory.stationary_covariance(*chain, gradient_noise=noise).diagonal()
                / hessian.inverse().diagonal()
            )
            cells.append((time, float(ratios.max().sqrt() - 1)))
        (slow, slow_bias), (fast, fast_bias) = cells
        print(
            f"batch {batch}, seed {seed}: {slow:,.0f} steps a sample, sd error {slow_bias:.1%} with no "
            f"skew; {fast:,.0f}, {fast_bias:.1%} with one; {slow / fast:.1f}x (predicted {report.gain:.1f}x)",
            flush=True,
        )
    x = posterior.mean.expand(32, -1).clone().requires_grad_()
    sampler, closure = make(batch, x, lr=report.lr[0], delta=report.delta[0], skew=report.skew[0])
    trace = Trace(sampler, burn_in=3000, thin=20)
    for _ in range(20_000):
        sampler.step(closure)
    print(
        "32 chains with the last settings: mean error {:.3f} sd, sd error {:.1%}".format(
            *posterior.errors(trace.feasible()["x"])
        )
    )


class TensorMemory(TorchDispatchMode):
    """Counts the bytes of the tensors that are made within it and still alive."""

    def __init__(self, existing: list[Tensor]) -> None:
        super().__init__()
        self.alive = self.peak = 0
        self.known = {tensor.untyped_storage().data_ptr() for tensor in existing}

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        for storage in (leaf.untyped_storage() for leaf in tree_leaves(result) if isinstance(leaf, Tensor)):
            address = storage.data_ptr()
            if address not in self.known:
                self.known.add(address)
                self.alive += storage.nbytes()
                self.peak = max(self.peak, self.alive)
                weakref.finalize(storage, self._free, address, storage.nbytes())
        return result

    def _free(self, address: int, size: int) -> None:
        self.known.discard(address)
        self.alive -= size


def fashion(folder: Path) -> None:
    """The peak tensor memory of `tune` over that of an SGD step, the parameters included, and its report."""
    from examples.fashion_mnist import load_data, make_model

    images, labels = load_data(folder)[0]
    torch.manual_seed(0)
    model = make_model()

    def loss(model: nn.Module = model) -> Tensor:
        rows = torch.randint(len(labels), (128,))
        return functional.cross_entropy(model(images[rows]), labels[rows])

    sampler = PNSGLD(
        model.parameters(), 0.05, num_data=len(labels), weight_decay=5e-4, constraint=constraints.L2Ball(30.0)
    )
    with TensorMemory([images, labels]) as training:
        torch.optim.SGD(model.parameters(), 0.05).step(closure_of(sampler, loss))
    sampler.zero_grad()
    with TensorMemory([images, labels]) as tuning:
        report = tune(sampler, closure_of(sampler, loss))
    print(f"{report}\npeak {tuning.peak / 1e6:.1f} MB, {tuning.peak / training.peak:.2f}x a training step")
    with torch.no_grad():
        print(f"training loss after the warm-up: {sum(float(loss()) for _ in range(20)) / 20:.3f}")


CASES = {"quadratic": quadratic, "keep-feasible": keep_feasible, "magic": magic, "fashion": fashion}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("cases", nargs="+", choices=CASES)
    parser.add_argument("--data-dir", type=Path)
    args = parser.parse_args()
    if args.data_dir is None and {"magic", "fashion"} & set(args.cases):
        parser.error("magic and fashion need --data-dir")
    for case in args.cases:
        CASES[case](args.data_dir)


if __name__ == "__main__":
    main()
