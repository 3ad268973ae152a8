"""A small, repeatable run that can be stopped and resumed."""

import copy

import torch
from torch import nn

from torch_pnsgld import PNSGLD, Trace, constraints, schedules


class Ball(constraints.Constraint):
    """A set that cannot be rebuilt from disk."""

    def __init__(self, radius=1.0):
        super().__init__()
        self.ball = constraints.L2Ball(radius)

    def project(self, x):
        return self.ball.project(x)


def make_model():
    return nn.Sequential(nn.Linear(2, 3), nn.BatchNorm1d(3), nn.Linear(3, 1))


class Run:
    """The batches are a function of `data` and the step. `path` keeps every iterate by its step."""

    def __init__(self, seed=0, init=0, data=0, lr=0.05, constraint=None, cycle=None, **options):
        torch.manual_seed(init)
        self.model = make_model()
        self.data = data
        self.path = {}
        constraint = constraint or constraints.L2Ball(2.0)
        self.sampler = PNSGLD(
            self.model.parameters(), lr, num_data=20, constraint=constraint, seed=seed, fused=False, **options
        )
        self.parts = [self.model, self.sampler] + (
            [schedules.CyclicalCosine(self.sampler, cycle, 0.5)] if cycle else []
        )

    def trace(self, directory=None, **options):
        return Trace(self.sampler, self.model, directory=directory, **{"burn_in": 3, "thin": 2, **options})

    def until(self, step):
        while self.sampler.step_count < step:
            generator = torch.Generator().manual_seed(1000 * self.data + self.sampler.step_count)
            x = torch.randn(8, 2, generator=generator)
            self.sampler.zero_grad()
            (self.model(x) - x[:, :1]).square().mean().backward()
            self.sampler.step()
            self.path[self.sampler.step_count] = self.sampler.iterates()[0]
            for schedule in self.parts[2:]:
                schedule.step()
        return self

    def save(self):
        return copy.deepcopy([part.state_dict() for part in self.parts])

    def load(self, checkpoint):
        for part, state in zip(self.parts, checkpoint, strict=True):
            part.load_state_dict(state)
        return self


def recorded(steps, directory=None, run=None, **options):
    run = run or Run()
    trace = run.trace(directory, **options)
    run.until(steps)
    return trace


def flat(trace):
    return torch.cat([x.reshape(*x.shape[:2], -1) for x in trace.draws().values()], dim=2)


def assert_same(trace, expected):
    assert trace.steps == expected.steps
    torch.testing.assert_close(trace.draws(), expected.draws(), atol=0, rtol=0)
    assert torch.equal(trace.inside(), expected.inside())


def contents(directory):
    return {path: path.read_bytes() for path in directory.rglob("*") if path.is_file()}
