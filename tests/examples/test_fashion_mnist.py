import gzip
import json
import struct
import types

import matplotlib
import pytest
import torch
import torchvision

from examples import fashion_mnist

matplotlib.use("agg")


def idx(tensor):
    return struct.pack(f">{tensor.ndim + 1}I", 0x800 + tensor.ndim, *tensor.shape) + tensor.numpy().tobytes()


@pytest.fixture
def data(tmp_path):
    """Write noisy images whose class is where a bright band lies."""
    labels = torch.arange(160, dtype=torch.uint8) % 10
    images = torch.randint(60, (160, 28, 28), dtype=torch.uint8)
    images[torch.arange(160), 4 + 2 * labels.long()] = 255
    for prefix, rows in (("train", slice(0, 128)), ("t10k", slice(128, None))):
        (tmp_path / f"{prefix}-images-idx3-ubyte.gz").write_bytes(gzip.compress(idx(images[rows])))
        (tmp_path / f"{prefix}-labels.idx1-ubyte").write_bytes(idx(labels[rows]))
    return images, labels


def test_reading_a_folder(tmp_path, data):
    train, test = fashion_mnist.load_data(tmp_path)
    torch.testing.assert_close(torch.cat([train.images, test.images])[:, 0] * 255, data[0].float())
    assert torch.equal(test.labels, data[1][128:].long())


def test_downloading_goes_through_torchvision(tmp_path, data, monkeypatch):
    def downloaded(root, download):
        assert download
        return types.SimpleNamespace(raw_folder=str(tmp_path))

    def offline(root, download):
        raise RuntimeError("Error downloading")

    monkeypatch.setattr(torchvision.datasets, "FashionMNIST", downloaded)
    assert len(fashion_mnist.load_data()[0].labels) == 128
    monkeypatch.setattr(torchvision.datasets, "FashionMNIST", offline)
    with pytest.raises(OSError, match="Pass --data"):
        fashion_mnist.load_data()


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda content: content[:-9], "not a whole IDX file"),
        (lambda content: gzip.decompress(content)[:-1], "not a whole IDX file"),
        (lambda content: b"<html>", "not a whole IDX file"),
        (lambda content: idx(torch.zeros(5, 28, 28, dtype=torch.uint8)), "not Fashion-MNIST"),
        (None, "has no train-images"),
    ],
)
def test_bad_files_stop_the_script_with_a_message(tmp_path, data, capsys, damage, words):
    path = tmp_path / "train-images-idx3-ubyte.gz"
    path.write_bytes(damage(path.read_bytes())) if damage else path.unlink()
    with pytest.raises(SystemExit):
        fashion_mnist.main(["--data", str(tmp_path), "--output", str(tmp_path)])
    assert words in capsys.readouterr().err


@pytest.mark.parametrize("name", ["shufflenet_v2_x0_5", "densenet121", "googlenet"])
def test_a_torchvision_classifier_takes_gray_images(name):
    assert fashion_mnist.make_model(name)(torch.rand(2, 1, 28, 28)).shape == (2, 10)


@pytest.mark.slow
def test_the_whole_script_learns(tmp_path, data, device):
    options = f"--chains 2 --cycle-epochs 3 --batch-size 16 --lr 0.003 --adamw-lr 0.003 --device {device}"
    fashion_mnist.main([*options.split(), "--data", str(tmp_path), "--output", str(tmp_path / "out")])
    scores = json.loads((tmp_path / "out" / "scores.json").read_text())
    assert all(scores[name]["test set"]["accuracy"] > 0.9 for name in ("FisherPNSGLD", "AdamW"))
    assert scores["FisherPNSGLD"]["90 degrees"]["entropy"] > scores["FisherPNSGLD"]["test set"]["entropy"]
    assert (tmp_path / "out" / "calibration.png").stat().st_size > 0
