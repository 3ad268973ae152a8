import pytest
import torch

from examples import deblur


@pytest.mark.slow
def test_deblurring_beats_the_counts_and_is_least_sure_at_edges(tmp_path):
    before, after = deblur.main(tmp_path / "out.png", steps=300)
    mean, std = torch.load(tmp_path / "out.pt", weights_only=True).values()
    assert after < 0.8 * before and (tmp_path / "out.png").exists()
    assert mean.shape == (128, 128) and mean.min() > 0
    assert std[84:112, 20].mean() > 2 * std[116:, :].mean()
