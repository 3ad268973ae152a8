"""Posteriors of posteriordb, in their constrained parameters, with the moments of its reference draws.

FOLDER is a clone of https://github.com/stan-dev/posteriordb. Or it holds extracts, `posteriordb/NAME.json`,
each with `data`, and the `mean` and `sd` of the draws in the order of the position.
"""

import json
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_pnsgld.constraints import Box, Constraint, Intersection, Monotone, Product, Rows, Simplex

DRAWS = 10_000  # in each reference, close to independent
Model = tuple[Callable[[Tensor], Tensor], Constraint, list[float]]  # a potential, its set and a naive start


def read(folder: Path, name: str) -> tuple[dict[str, Any], Tensor, Tensor]:
    """Return a posterior's data, and the means and sds of its reference draws."""
    extract = folder / "posteriordb" / f"{name}.json"
    if extract.is_file():
        found = json.loads(extract.read_text())
        return found["data"], torch.tensor(found["mean"]).double(), torch.tensor(found["sd"]).double()
    chains = _unzip(folder, f"reference_posteriors/draws/draws/{name}")
    draws = torch.cat([torch.tensor(list(chain.values()), dtype=torch.float64) for chain in chains], 1)
    return read_data(folder, name.partition("-")[0]), draws.mean(1), draws.std(1)


def read_data(folder: Path, name: str) -> dict[str, Any]:
    extract = folder / f"{name}.data.json"
    return json.loads(extract.read_text()) if extract.is_file() else _unzip(folder, f"data/data/{name}")


def _unzip(folder: Path, name: str) -> Any:
    path = folder / "posterior_database" / f"{name}.json.zip"
    if not path.is_file():
        raise SystemExit(
            f"{path} is missing. Run: git clone https://github.com/stan-dev/posteriordb {folder}"
        )
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read(path.stem))


def _squares(x: Tensor, sd: Tensor | float = 1.0) -> Tensor:
    return (x / sd).square().sum() / 2


def _linear(features: Tensor, y: Tensor, prior: Callable[[Tensor], Tensor | float]) -> Model:
    """x = (coefficients, the noise's sd)."""
    k = features.shape[1]

    def potential(x: Tensor) -> Tensor:
        return _squares(features @ x[:k] - y, x[k]) + len(y) * x[k].log() + prior(x)

    return potential, Box([-torch.inf] * k + [0.0]), [0.0] * k + [1.0]


def _cauchy(x: Tensor, scale: float) -> Tensor:
    return (x / scale).square().log1p()


def kidiq(data: dict[str, Tensor]) -> Model:
    school = data["mom_hs"]
    iq = data["mom_iq"]
    features = torch.stack([iq**0, school, iq, school * iq], 1)
    return _linear(features, data["kid_score"], lambda x: _cauchy(x[-1], 2.5))


def mesquite(data: dict[str, Tensor]) -> Model:
    logs = [data[key].log() for key in ("diam1", "diam2", "canopy_height", "total_height", "density")]
    features = pad(torch.stack([*logs, data["group"]], 1), (1, 0), value=1.0)
    return _linear(features, data["weight"].log(), lambda _: 0.0)


def autoregression(data: dict[str, Tensor]) -> Model:
    windows = data["y"].unfold(0, int(data["K"]) + 1, 1).flip(1)
    features = pad(windows[:, 1:], (1, 0), value=1.0)
    return _linear(features, windows[:, 0], lambda x: _squares(x[:-1], 10) + _cauchy(x[-1], 2.5))


def gaussian_process(data: dict[str, Tensor]) -> Model:
    """x = (length scale, amplitude, the noise's variance)."""
    gaps = (data["x"] - data["x"].unsqueeze(-1)).square()
    y = data["y"]

    def potential(x: Tensor) -> Tensor:
        covariance = x[1] ** 2 * (-gaps / (2 * x[0] ** 2)).exp() + x[2].expand(len(y)).diag()
        prior = 4 * x[0] - 24 * x[0].log() + _squares(x[1], 2) + _squares(x[2])
        return (y @ torch.linalg.solve_ex(covariance, y).result + covariance.logdet()) / 2 + prior

    return potential, Box(0.0), [1.0] * 3


def hidden_markov(data: dict[str, Tensor]) -> Model:
    """x = (the two rows of the transition matrix, the two ordered means)."""
    y = data["y"].unsqueeze(-1)

    def potential(x: Tensor) -> Tensor:
        misfits = (y - x[4:]).square() / 2
        least = misfits.amin(1, keepdim=True)
        chances = (least - misfits).exp()
        forward = chances[0] @ _chain_product(x[:4].view(2, 2) * chances[1:].unsqueeze(1))
        return least.sum() - forward.sum().log() + _squares(x[4:] - x.new_tensor([3.0, 10.0]))

    means = Intersection(Monotone(), Box(0.0))
    return potential, Product((Rows(Simplex(), 2), 4), (means, 2)), [0.5] * 4 + [1.0] * 2


def _chain_product(matrices: Tensor) -> Tensor:
    while len(matrices) > 1:
        odd = len(matrices) % 2
        matrices = torch.cat([matrices[:odd], matrices[odd::2] @ matrices[odd + 1 :: 2]])
    return matrices[0]


def centered_schools(data: dict[str, Tensor]) -> Model:
    """x = (the eight effects, their mean, their sd)."""

    def potential(x: Tensor) -> Tensor:
        effects = _squares(x[:8] - x[8], x[9]) + 8 * x[9].log()
        return _squares(x[:8] - data["y"], data["sigma"]) + effects + _squares(x[8], 5) + _cauchy(x[9], 5)

    return potential, Box([-torch.inf] * 9 + [0.0]), [0.0] * 9 + [1.0]


def noncentered_schools(data: dict[str, Tensor]) -> Model:
    """x = (the eight standard effects, their mean, their sd)."""

    def potential(x: Tensor) -> Tensor:
        misfit = _squares(x[8] + x[9] * x[:8] - data["y"], data["sigma"])
        return misfit + _squares(x[:8]) + _squares(x[8], 5) + _cauchy(x[9], 5)

    return potential, Box([-torch.inf] * 9 + [0.0]), [0.0] * 9 + [1.0]


def _with_intercept(*columns: Tensor) -> Tensor:
    return pad(torch.stack(columns, 1), (1, 0), value=1.0)


def earnings(data: dict[str, Tensor]) -> Model:
    features = _with_intercept(data["height"], data["male"], data["height"] * data["male"])
    return _linear(features, data["earn"].log(), lambda _: 0.0)


def raw_mesquite(data: dict[str, Tensor]) -> Model:
    keys = ("diam1", "diam2", "canopy_height", "total_height", "density", "group")
    return _linear(_with_intercept(*map(data.get, keys)), data["weight"], lambda _: 0.0)


def election(data: dict[str, Tensor]) -> Model:
    ages = [(data["age_discrete"] == group).double() for group in (2, 3, 4)]
    columns = (data["real_ideo"], data["race_adj"], *ages, data["educ1"], data["gender"], data["income"])
    return _linear(_with_intercept(*columns), data["partyid7"], lambda _: 0.0)


def kilpisjarvi(data: dict[str, Tensor]) -> Model:
    mean, sd = (torch.stack([data[f"{kind}alpha"], data[f"{kind}beta"]]) for kind in ("pmu", "ps"))
    return _linear(_with_intercept(data["x"]), data["y"], lambda x: _squares(x[:2] - mean, sd))


def diamonds(data: dict[str, Tensor]) -> Model:
    """The 5,000 rows enter through their QR factor, which leaves the sum of squares as it is."""
    centered = data["X"][:, 1:] - data["X"][:, 1:].mean(0)
    table = torch.cat([pad(centered, (0, 1), value=1.0), data["Y"].unsqueeze(-1)], 1)
    root = torch.linalg.qr(table, mode="r")[1]

    def rest(x: Tensor) -> Tensor:
        students = 2 * (_cauchy(x[-2] - 8, 300**0.5) + _cauchy(x[-1], 300**0.5))
        return _squares(x[:-2]) + students + (len(table) - len(root)) * x[-1].log()

    return _linear(root[:, :-1], root[:, -1], rest)


def arma(data: dict[str, Tensor]) -> Model:
    """x = (the level, the autoregression, the moving average, the noise's sd)."""
    y = data["y"]

    def potential(x: Tensor) -> Tensor:
        errors = y - x[0] - x[1] * torch.cat([x[:1], y[:-1]])
        factor = -x[2]
        for lag in (1, 2, 4, 8, 16, 32, 64, 128):  # the recursion, as a parallel scan
            errors = errors + factor * pad(errors[:-lag], (lag, 0))
            factor = factor * factor
        prior = _squares(x[0], 10) + _squares(x[1:3], 2) + _cauchy(x[3], 2.5)
        return _squares(errors, x[3]) + len(y) * x[3].log() + prior

    return potential, Box([-torch.inf] * 3 + [0.0]), [0.0] * 3 + [1.0]


def mixture(data: dict[str, Tensor]) -> Model:
    """x = (two ordered means, their sds, the first one's share)."""

    def potential(x: Tensor) -> Tensor:
        shares = torch.stack([x[4], 1 - x[4]])
        densities = (shares / x[2:4]).log()[:, None] - ((data["y"] - x[:2, None]) / x[2:4, None]).square() / 2
        return _squares(x[:4], 2) - 4 * shares.log().sum() - torch.logaddexp(*densities).sum()

    return potential, Product((Monotone(), 2), (Box(0.0), 2), (Box(0.0, 1.0), 1)), [0.0, 0.0, 1.0, 1.0, 0.5]


def _counts_process(data: dict[str, Tensor], x: Tensor) -> Tensor:
    gaps = (data["x"] - data["x"].unsqueeze(-1)).square()
    covariance = x[1] ** 2 * (-gaps / (2 * x[0] ** 2)).exp() + 1e-10 * torch.eye(len(gaps), dtype=x.dtype)
    return torch.linalg.cholesky(covariance) @ x[2:]


def poisson_process(data: dict[str, Tensor]) -> Model:
    """x = (length scale, amplitude, the standard values of a Gaussian process of log rates)."""

    def potential(x: Tensor) -> Tensor:
        logs = _counts_process(data, x)
        prior = 4 * x[0] - 24 * x[0].log() + _squares(x[1], 2) + _squares(x[2:])
        return (logs.exp() - data["k"] * logs).sum() + prior

    return potential, Box([0.0] * 2 + [-torch.inf] * 11), [1.0] * 2 + [0.0] * 11


# No constant of the warm-up was chosen on these.
HELD_OUT: dict[str, Callable[[dict[str, Tensor]], Model]] = {
    "earnings-logearn_interaction": earnings,
    "mesquite-mesquite": raw_mesquite,
    "nes2000-nes": election,
    "kilpisjarvi_mod-kilpisjarvi": kilpisjarvi,
    "diamonds-diamonds": diamonds,
    "sblrc-blr": lambda data: _linear(data["X"], data["y"], lambda x: _squares(x, 10)),
    "arma-arma11": arma,
    "eight_schools-eight_schools_noncentered": noncentered_schools,
    "gp_pois_regr-gp_pois_regr": poisson_process,
    "low_dim_gauss_mix-low_dim_gauss_mix": mixture,
}
# What a reference reports of a position, where that is not the position itself.
REPORTED: dict[str, Callable[[dict[str, Tensor], Tensor], Tensor]] = {
    "eight_schools-eight_schools_noncentered": lambda _, x: torch.cat([x[8] + x[9] * x[:8], x[8:]]),
    "gp_pois_regr-gp_pois_regr": lambda data, x: torch.cat([x[:2], _counts_process(data, x)]),
}
MODELS: dict[str, Callable[[dict[str, Tensor]], Model]] = {
    "kidiq-kidscore_interaction": kidiq,
    "mesquite-logmesquite": mesquite,
    "sblri-blr": lambda data: _linear(data["X"], data["y"], lambda x: _squares(x, 10)),
    "arK-arK": autoregression,
    "gp_pois_regr-gp_regr": gaussian_process,
    "hmm_example-hmm_example": hidden_markov,
    "eight_schools-eight_schools_centered": centered_schools,
    **HELD_OUT,
}
