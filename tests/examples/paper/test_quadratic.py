import numpy as np
import pytest

from examples.paper import quadratic
from examples.paper.quadratic import DELTAS, FRACTIONS, PAPER_STEPS, ROUNDING, Chain
from tests.helpers import z_limit


def test_hitting_times_are_those_of_the_papers_recursion_taken_step_by_step():
    chains = [Chain(method, delta, q) for method, q in enumerate(FRACTIONS) for delta in DELTAS[:4]]
    for chain in [*chains, Chain(2, DELTAS[-1], FRACTIONS[2])]:
        stiff = 1 + 2 / chain.delta
        a = (0, 1, (stiff - 1) / (2 * stiff**0.5))[chain.method]
        mixer = np.array([[1, a], [-a, 1]])
        hessian = np.diag([1, stiff])
        target = np.diag([1, 1 / stiff])
        rates = np.linalg.eigvals(mixer @ hessian)
        eta = chain.q * min(2 * rates.real / abs(rates) ** 2)
        step = np.eye(2) - eta * mixer @ hessian
        added = 2 * eta * np.eye(2) + eta**2 / 8 * mixer @ mixer.T
        mean = np.array([1.0, 0.0])
        covariance = target
        steps = 0
        while True:
            overlap = np.sqrt(np.linalg.eigvalsh(target**0.5 @ covariance @ target**0.5)).sum()
            if mean @ mean + np.trace(covariance + target) - 2 * overlap <= 0.05**2:
                break
            mean = step @ mean
            covariance = step @ covariance @ step.T + added
            steps += 1
        assert chain.hitting_time() == steps


@pytest.mark.slow
@pytest.mark.parametrize("method", range(3))
def test_all_the_papers_hitting_times_follow_from_its_rounded_q(method):
    for delta, published in zip(DELTAS, PAPER_STEPS[method], strict=True):
        least, most = (
            Chain(method, delta, FRACTIONS[method] + s).hitting_time() for s in (ROUNDING, -ROUNDING)
        )
        assert least <= published <= most <= 1.001 * published + 1


def largest_error(chain):
    errors = quadratic.follow(chain, 2, 5000, np.random.default_rng(0))["errors"]
    return np.abs(errors).max() / z_limit(errors.size)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "delta"), [(0, 0.1), (1, 0.1), (2, 0.1), (2, 0.0005)])
def test_particles_follow_the_recursion(method, delta):
    assert largest_error(Chain(method, delta, FRACTIONS[method])) < 1


@pytest.mark.slow
def test_particles_that_turn_the_wrong_way_do_not(monkeypatch):
    block = quadratic.skews.Block
    monkeypatch.setattr(quadratic.skews, "Block", lambda a: block(-a))
    assert largest_error(Chain(2, 0.1, FRACTIONS[2])) > 1
