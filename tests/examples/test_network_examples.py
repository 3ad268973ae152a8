"""The demo, and the examples of docs/adaptive.md on short runs."""

import math

import pandas
import pytest

from examples import digits, monotone_network, regression
from tests.helpers import z_limit

pytestmark = pytest.mark.slow


def test_the_demo_is_accurate_and_seldom_sure_of_a_mistake(tmp_path, monkeypatch):
    monkeypatch.setattr(digits, "ADAMW_SETTINGS", [(1e-3, 1.0)])  # the best of the four
    # One seed's ratio of confident mistakes varies by 0.1, so three are pooled.
    runs = [digits.main(seed, tmp_path / "out.png").values() for seed in range(3)]
    sampled, point = (pandas.DataFrame(each).mean() for each in zip(*runs, strict=True))
    assert sampled["accuracy"] > 0.96
    assert sampled["sure but wrong"] < 0.6 * point["sure but wrong"]
    assert sampled["ECE"] < point["ECE"]
    assert (tmp_path / "out.png").exists()


def test_the_regressions_intervals_cover_new_points(tmp_path):
    coverage = regression.main(tmp_path / "out.png", steps=2600)
    # The training set's luck in the noise's scale outweighs that of the 2,000 new points.
    assert abs(coverage - 0.95) < z_limit(1) * math.sqrt(0.95 * 0.05 / regression.SIZE)


@pytest.mark.filterwarnings("ignore:Not mixed")
def test_the_monotone_network_never_falls(tmp_path):
    free, monotone = monotone_network.main(tmp_path / "out.png", steps=200)
    assert free < monotone == 1
