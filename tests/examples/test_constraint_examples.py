"""The examples of docs/constraints.md, on short runs."""

import pytest
import torch

from examples import dose_response, lipschitz_network, mixture_weights


@pytest.mark.slow
def test_mixture_weights_match_the_grid(tmp_path):
    sampled, exact = mixture_weights.main(tmp_path / "out.png", steps=600)
    # The posterior's sd is below 0.08, and there are 200 independent chains.
    torch.testing.assert_close(sampled, exact, atol=4 * 0.08 / 200**0.5, rtol=0)
    assert (tmp_path / "out.png").exists()


def test_dose_response_never_falls(tmp_path):
    free, rising = dose_response.main(tmp_path / "out.png", steps=300)
    assert (rising.diff() >= 0).all() and not (free.diff() >= 0).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Not mixed")
def test_network_obeys_its_bound(tmp_path, monkeypatch):
    monkeypatch.setattr(lipschitz_network, "BOUND", 0.25)  # less than the data's slope
    free, bounded = lipschitz_network.main(tmp_path / "out.png", steps=150)
    assert bounded <= 0.25 * (1 + 1e-3) < free
