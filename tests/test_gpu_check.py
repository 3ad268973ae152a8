"""`make gpu-check`, as far as it runs with no GPU."""

import math

import pytest
import torch
import torchvision

from benchmarks.gpu import check, fisher, shapes


def test_the_shapes_are_the_networks():
    with torch.device("meta"):
        resnet = torchvision.models.resnet50()
    assert sorted(shapes.resnet50()) == sorted(tuple(param.shape) for param in resnet.parameters())
    assert sum(map(math.prod, shapes.gpt2())) == 124_439_808


def test_the_timing_prints_a_row_for_each_model(monkeypatch, capsys):
    monkeypatch.setattr(fisher, "MODELS", {"tiny": lambda: [(70, 3)]})
    monkeypatch.setattr(fisher, "WAYS", {"default": {}})
    fisher.main(["--device", "cpu"])
    model, _, _, fit, sampling, _ = capsys.readouterr().out.splitlines()[-1].strip("|").split("|")
    assert model.strip() == "tiny"
    assert min(float(fit.split()[0]), float(sampling.split()[0])) > 0


def test_a_part_that_fails_or_overruns_fails_the_check(capsys):
    assert check.run("it", ["-c", "import benchmarks.gpu.shapes"], 60)
    assert not check.run("it", ["-c", "raise SystemExit(3)"], 60)
    assert not check.run("it", ["-c", "import time; time.sleep(60)"], 0.2)
    assert "Stopped it" in capsys.readouterr().out


def test_it_says_so_if_there_is_no_gpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    with pytest.raises(SystemExit, match="no CUDA device"):
        check.main()
