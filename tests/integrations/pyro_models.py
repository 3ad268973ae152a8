"""Small random Pyro models, on which the batched potential is compared with Pyro's own, validation on.

python -m tests.integrations.pyro_models 500
"""

import collections
import contextlib
import copy
import math
import random
import sys
import warnings

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.infer.autoguide import init_to_value
from pyro.infer.mcmc.util import initialize_model
from torch.distributions import biject_to, constraints

from torch_pnsgld.integrations._pyro import Posterior, find_starts
from torch_pnsgld.sampling._potential import Potential

ROWS, POINTS = 3, 8


def triple(a, b, c):
    return torch.stack(torch.broadcast_tensors(a, b, c), -1)


def shifted(law, shift):
    return dist.TransformedDistribution(law, dist.transforms.AffineTransform(shift, 1.0))


# Each takes any real r, an s that should be positive, and a p that should be a probability.
CONTINUOUS = {
    "Normal": lambda r, s, p: dist.Normal(r, s),
    "StudentT": lambda r, s, p: dist.StudentT(s + 1, r, s),
    "Laplace": lambda r, s, p: dist.Laplace(r, s),
    "Cauchy": lambda r, s, p: dist.Cauchy(r, s),
    "Gumbel": lambda r, s, p: dist.Gumbel(r, s + 1),
    "LogNormal": lambda r, s, p: dist.LogNormal(r, s),
    "HalfNormal": lambda r, s, p: dist.HalfNormal(s),
    "HalfCauchy": lambda r, s, p: dist.HalfCauchy(s),
    "Exponential": lambda r, s, p: dist.Exponential(s),
    "Gamma": lambda r, s, p: dist.Gamma(s + 1, p),
    "InverseGamma": lambda r, s, p: dist.InverseGamma(s + 1, p),
    "Weibull": lambda r, s, p: dist.Weibull(s, p + 1),
    "Beta": lambda r, s, p: dist.Beta(s + 1, p + 1),
    "Kumaraswamy": lambda r, s, p: dist.Kumaraswamy(s + 1, p + 1),
    "Uniform": lambda r, s, p: dist.Uniform(r - 2, r + 3 * s),
    "Pareto": lambda r, s, p: dist.Pareto(s, p + 0.5),
    "shifted": lambda r, s, p: shifted(dist.Exponential(s / 4), r),
    "folded": lambda r, s, p: dist.FoldedDistribution(dist.Normal(r, s)),
    "Dirichlet": lambda r, s, p: dist.Dirichlet(triple(s, p, r.exp()) + 1),
    "Independent": lambda r, s, p: dist.Pareto(triple(s, s / 2, p), 0.5).to_event(1),
    "MultivariateNormal": lambda r, s, p: dist.MultivariateNormal(
        triple(r, s, p), scale_tril=triple(s, p, s).diag_embed()
    ),
    "mixture": lambda r, s, p: dist.MixtureSameFamily(
        dist.Categorical(triple(s, p, r.exp())), dist.Normal(triple(r, s, p), 1.0)
    ),
}
PRIORS = {name: law for name, law in CONTINUOUS.items() if name != "mixture"} | {
    "flat": lambda r, s, p: dist.ImproperUniform(constraints.greater_than(r), (), ()),
    "masked": lambda r, s, p: dist.Exponential(1.0).mask(False),
    "LKJCholesky": lambda r, s, p: dist.LKJCholesky(3, s + 1),
}
LIKELIHOODS = CONTINUOUS | {
    "Bernoulli": lambda r, s, p: dist.Bernoulli(p),
    "logits": lambda r, s, p: dist.Bernoulli(logits=r),
    "Binomial": lambda r, s, p: dist.Binomial(5, p),
    "Geometric": lambda r, s, p: dist.Geometric(p),
    "Poisson": lambda r, s, p: dist.Poisson(s),
    "NegativeBinomial": lambda r, s, p: dist.NegativeBinomial(s, p),
    "BetaBinomial": lambda r, s, p: dist.BetaBinomial(s, p, 4),
    "ZeroInflatedPoisson": lambda r, s, p: dist.ZeroInflatedPoisson(s, gate=p),
    "Categorical": lambda r, s, p: dist.Categorical(triple(s, p, r.exp())),
    "Multinomial": lambda r, s, p: dist.Multinomial(4, triple(s, p, r.exp())),
}
MOVING_SUPPORTS = ["Uniform", "Pareto", "shifted", "Independent"]
SEEN = torch.tensor([True, False, True])


class Model:
    """Its structure is fixed by the seed. Unless it is `for_pyro`, data that a mask hides are NaN."""

    def __init__(self, seed, for_pyro):
        self.seed, self.for_pyro, self.data, self.kinds = seed, for_pyro, {}, set()

    def __call__(self):
        copy.copy(self).run()  # so that the model has no side effects

    def run(self):
        self.choose, self.values = random.Random(self.seed), []
        self.rows = pyro.plate("rows", ROWS)
        for number in range(self.choose.randint(1, 3)):
            self.latent(f"x{number}")
        for number in range(self.choose.randint(1, 2)):
            self.observed(f"y{number}")
        if self.happens("enumeration", 0.25):
            _, s, p = self.arguments()
            with self.rows if self.happens("plate", 0.5) else contextlib.nullcontext():
                kind = pyro.sample("kind", dist.Bernoulli(p))
                pyro.sample("mixed", dist.Normal(kind * s, 1.0), obs=torch.tensor(0.7))

    def happens(self, kind, chance):
        happens = self.choose.random() < chance
        self.kinds |= {kind} if happens else set()
        return happens

    def arguments(self):
        """Return r, s and p. Some are lines in a latent value, and so can leave their ranges."""
        r, s, p = (self.choose.choice([torch.tensor(0.3), *self.values, *self.values]) for _ in range(3))
        if self.happens("branch", 0.05) and s > 0.4:
            r = r - 0.5
        s = 0.8 + s / 1.5 if self.happens("raw scale", 0.3) else (s / 2).exp()
        return r, s, 0.5 + p / 3 if self.happens("raw chance", 0.3) else p.sigmoid()

    def scale(self):
        return poutine.scale(scale=0.5) if self.happens("scale", 0.2) else contextlib.nullcontext()

    def latent(self, name):
        law = self.choose.choice(list(PRIORS.values()))(*self.arguments())
        is_plated = self.happens("plate", 0.4)
        is_masked = is_plated and self.happens("latent mask", 0.2)
        with self.scale():
            if is_masked and self.for_pyro:  # its validation knows no mask
                with self.rows:
                    value = pyro.sample(name, law.mask(False))
                with pyro.plate(f"{name}_rows", int(SEEN.sum())):
                    pyro.sample(f"{name}_seen", law, obs=value[SEEN])
            else:
                mask = poutine.mask(mask=SEEN) if is_masked else contextlib.nullcontext()
                with self.rows if is_plated else contextlib.nullcontext(), mask:
                    value = pyro.sample(name, law)
        summary = (value.asinh() * torch.linspace(0.5, 1, value.numel()).view_as(value)).mean()
        pyro.sample(f"{name}_used", dist.Normal(summary, 3.0), obs=torch.tensor(0.0))
        self.values.append(4 * (summary / 3).tanh())

    def observed(self, name):
        family = self.choose.choice([*LIKELIHOODS, *3 * MOVING_SUPPORTS])
        law = LIKELIHOODS[family](*self.arguments())
        if name not in self.data:
            with torch.random.fork_rng([]):
                torch.default_generator.manual_seed(self.seed)
                self.data[name] = LIKELIHOODS[family](*torch.tensor([0.3, 1.2, 0.6])).sample((ROWS,))
        y, way = self.data[name], self.choose.choice(["plain", "plain", "factor", "mask", "law", "obs_mask"])
        if way == "obs_mask" and (family not in CONTINUOUS or family in ("mixture", "shifted")):
            way = "mask"
        self.kinds.add(way)
        gappy = y.clone()
        gappy[~SEEN] = math.nan if y.is_floating_point() else -1
        with self.scale():
            if way == "factor":
                pyro.factor(name, law.log_prob(y).sum())
            elif way == "plain":
                with self.rows:
                    pyro.sample(name, law, obs=y)
            elif self.for_pyro:  # its validation knows no mask
                with pyro.plate(f"{name}_seen", int(SEEN.sum())):
                    pyro.sample(name, law, obs=y[SEEN])
                if way == "obs_mask":
                    with self.rows, poutine.mask(mask=~SEEN):
                        pyro.sample(f"{name}_unobserved", law)
            else:
                with self.rows, poutine.mask(mask=SEEN if way == "mask" else True):
                    law = law.mask(SEEN) if way == "law" else law
                    pyro.sample(name, law, obs=gappy, obs_mask=SEEN if way == "obs_mask" else None)


class Maps(poutine.messenger.Messenger):
    """Finds each site's map at a position, as Pyro would take those of its first run."""

    def __init__(self, position):
        super().__init__()
        self.position, self.maps, self.values = position, {}, {}

    def _pyro_sample(self, site):
        if site["name"] in self.position:
            bijection = self.maps[site["name"]] = biject_to(site["fn"].support)
            site["value"] = self.values[site["name"]] = bijection(self.position[site["name"]])
        elif site["name"] == "kind":
            site["value"] = torch.zeros(site["fn"].shape())


def pyros_potential(model, position, cache):
    """Return inf where Pyro's validation raises. `cache` keeps Pyro's function and its maps."""
    maps = cache.setdefault("maps", {})
    with pyro.validation_enabled(False):
        with Maps(position) as found:
            model()
        maps.update({name: bijection.inv for name, bijection in found.maps.items()})
        if "potential" not in cache:
            start = {"init_strategy": init_to_value(values=found.values), "initial_params": position}
            cache["potential"] = initialize_model(model, transforms=maps, max_plate_nesting=1, **start)[1]
    try:
        with pyro.validation_enabled(True):
            value = cache["potential"](position)
    except ValueError:
        return torch.tensor(math.inf)
    for name, free in position.items():
        if name.endswith("_unobserved"):  # Pyro leaves the entries that were observed flat
            jacobian = found.maps[name].log_abs_det_jacobian(free, found.values[name])
            value = value + jacobian[SEEN].sum() + free[SEEN].square().sum() / 2
    return value


@contextlib.contextmanager
def in_float64():
    torch.set_default_dtype(torch.float64)
    try:
        yield
    finally:
        torch.set_default_dtype(torch.float32)


@in_float64()
def compare(seed):
    """Assert that the values and gradients agree. Return a count of the points and of the model's kinds."""
    torch.default_generator.manual_seed(seed)
    model, pyros = Model(seed, for_pyro=False), Model(seed, for_pyro=True)
    posterior = Posterior(model)
    try:
        starts = find_starts(posterior, POINTS, may_fail=False)
    except ValueError as error:  # the data miss a support, and Pyro must agree at each point
        assert "support" in str(error)
        model.kinds.add("no start")
        starts = find_starts(posterior, POINTS, may_fail=True)
    posterior.settle({name: x[0] for name, x in starts.items()})
    for x in starts.values():
        x[POINTS // 2 :] *= 2.5  # more of these are outside
    potential = Potential(posterior.potential, starts)
    count = collections.Counter(model.kinds)
    cache = {}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*slow loop|Encountered")
        values, gradients = potential(potential.start)
        assert potential.batched.is_plain_graph or "branch" in model.kinds, potential.batched.obstacle
        assert not potential.errors, potential.last_error
        for row, value, gradient in zip(potential.start, values, gradients, strict=True):
            leaf = row.clone().requires_grad_()
            expected = pyros_potential(pyros, potential.split(leaf), cache)
            count["inside" if expected.isfinite() else "outside"] += 1
            if expected.isfinite():
                torch.testing.assert_close(value, expected.detach())
                torch.testing.assert_close(gradient, torch.autograd.grad(expected, leaf)[0])
            else:
                assert not value.isfinite()
    return count


if __name__ == "__main__":
    total = collections.Counter()
    for seed in range(*map(int, sys.argv[1:])):
        try:
            total += compare(seed)
        except Exception as error:
            total["differences"] += 1
            print(f"Model {seed}: {error!r:.300}", flush=True)
    print(dict(total))
    sys.exit(bool(total["differences"]))
