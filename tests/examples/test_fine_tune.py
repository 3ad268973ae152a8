import types

import pytest
import torch
from torch import nn
from torch.utils.data import TensorDataset

from examples import fine_tune


@pytest.mark.filterwarnings("ignore:.* in eval mode at the start of training")  # that is meant
@pytest.mark.filterwarnings("ignore:Not mixed")  # the run is short
def test_each_method_learns_on_a_stand_in_for_the_resnet(monkeypatch):
    monkeypatch.setattr(fine_tune, "RATES", (1e-6, 0.05))
    resnet = types.SimpleNamespace(layer4=[nn.Conv2d(2, 8, 1)], num_features=8)
    labels = torch.arange(64) % 2
    data = TensorDataset(20 * (nn.functional.one_hot(labels) - 0.5).view(64, 2, 1, 1), labels)
    scores = fine_tune.compare(resnet, data, data, data, steps=80)
    assert list(scores) == ["AdamW, lr=0.05", "the same, temperature-scaled", "FisherPNSGLD, lr=0.05"]
    assert all(accuracy == 1 and nll < 1 for accuracy, nll, _ in scores.values())  # guessing gives 2.3
