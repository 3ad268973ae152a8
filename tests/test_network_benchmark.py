"""benchmarks/networks, on short runs that need no download."""

import json
import math

import pytest
import torch

from benchmarks.networks import methods, regression, speed
from benchmarks.networks.__main__ import main
from benchmarks.networks.data import Folders, Split
from benchmarks.networks.problems import PROBLEMS
from benchmarks.networks.results import Results

pytestmark = pytest.mark.filterwarnings("ignore:Not mixed")  # the runs are far too short for that


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    short = PROBLEMS["digits"]._replace(make_model=lambda: torch.nn.Linear(64, 10), steps=100, adamw_lr=0.1)
    monkeypatch.setitem(PROBLEMS, "digits", short._replace(ivon={"lr": 1.0, "ess": 5000}))

    def run(*arguments):
        main([*arguments, "--problems", "digits", "--seeds", "0", "1", "--results", str(tmp_path)])
        return capsys.readouterr().out

    return run


def cells(table, title):
    return next(line for line in table.splitlines() if line.startswith(f"| {title} |")).split(" | ")


@pytest.mark.parametrize(
    ("method", "titles"),
    [
        ("adamw", ["AdamW", "AdamW, averaged and scaled"]),
        ("ivon", ["IVON"]),
        ("fisher", ["the fit alone", "FisherPNSGLD"]),
    ],
)
def test_each_method_learns_and_is_tabled(command, method, titles):
    if method == "ivon":
        pytest.importorskip("ivon")
    command("run", "--methods", "adamw", method)
    table = command("table")
    for title in titles:
        _, seeds, nll, _, accuracy, *_ = cells(table, title)
        assert (
            seeds == "2" and float(nll.split()[0]) < 1 and float(accuracy.split()[0]) > 80
        )  # chance: 2.3, 10


def test_a_stored_run_is_repeated_only_by_force(command, tmp_path):
    def nlls():
        return {
            p.name: json.loads(p.read_text())["figures"]["adamw"]["nll"] for p in tmp_path.rglob("*.json")
        }

    assert command("run", "--methods", "adamw")
    first = nlls()
    assert not command("run", "--methods", "adamw")
    assert command("run", "--methods", "adamw", "--force").count(" adamw:") == len(first)
    assert nlls() == first


def test_a_missing_baseline_is_named(command, capsys):
    with pytest.raises(SystemExit):
        command("run", "--methods", "fisher")
    assert "--methods adamw" in capsys.readouterr().err


def test_the_search_leaves_a_bad_edge_and_survives_a_divergence(tmp_path, monkeypatch):
    def bowl(problem, data, seed, lr):
        if lr > 0.03:
            raise FloatingPointError
        return {"adamw": {"nll": 1 + math.log(lr / 0.03) ** 2}}

    monkeypatch.setitem(methods.METHODS, "adamw", bowl)
    best, trials = Results("digits", Folders(tmp_path, None, tmp_path), ["adamw"]).search("adamw")
    assert best == {"lr": 0.03} and list(trials) == [3e-4, 1e-3, 3e-3, 1e-2, 0.03, 0.1]


def test_unseen_classes_are_scored_apart():
    probabilities = torch.tensor([[0.99, 0.01], [0.2, 0.8], [0.95, 0.05], [0.5, 0.5]], dtype=torch.float64)
    figures = methods.score(probabilities, Split(None, torch.tensor([0, 1, 2, 2])))
    assert figures["nll"] == pytest.approx(-math.log(0.99 * 0.8) / 2)
    assert (figures["accuracy"], figures["sure"], figures["auroc"]) == (1, 0.5, 0.75)


def test_adams_state_is_twice_the_parameters():
    param = torch.nn.Parameter(torch.ones(1000))
    optimizer = torch.optim.AdamW([param])
    param.sum().backward()
    optimizer.step()
    assert speed.held_bytes(optimizer, [param]) == 2 * param.nbytes + 4  # and its count of steps


def test_equal_time_gives_adamw_more_steps(command):
    assert cells(command("equal-time", "--time-ratio", "1.5"), "AdamW")[1] == "200"


def test_the_cost_is_measured():
    train = Split(torch.randn(64, 50), torch.randint(10, (64,)))
    cost = speed.measure(lambda: torch.nn.Linear(50, 10), train, 8, 100, {})
    assert cost.parameters == 510 and cost.time > 0 and min(cost.held, cost.saved) >= 2


def test_a_chain_that_does_not_learn_is_lost():
    inputs = torch.randn(256, 2, generator=torch.Generator().manual_seed(0))
    split = Split(inputs, inputs[:, 0])

    def lost(**setting):
        return regression.sample(split, split, 0, total_steps=200, prior_sd=1.0, **setting)["fisher"]["lost"]

    assert lost(lr=0.03) == 0
    assert lost(lr=1e-9, fit_fraction=0.99) > 5
