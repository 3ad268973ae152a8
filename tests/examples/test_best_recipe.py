import pytest

from examples import best_recipe


@pytest.mark.slow
def test_the_proposal_is_a_mixture_and_beats_the_best_trial():
    tried, proposed = best_recipe.main(steps=600)
    assert proposed.min() >= 0 and proposed.sum().item() == pytest.approx(1, abs=1e-5)
    assert best_recipe.true_yield(proposed) > best_recipe.true_yield(tried)
