"""The networks. Each maps one tensor to logits."""

from typing import Any

import torch
from torch import Tensor, nn
from torchvision.ops import Conv2dNormActivation

from examples import fashion_mnist

# the number of distinct characters varies with Python's version, below this
CONTEXT = 32
SYMBOLS = 128
MINILM = "sentence-transformers/all-MiniLM-L6-v2"
RESNET = "hf_hub:timm/resnet18.a1_in1k"
PIXELS = 64
WORDS = 5000


class Transformer(nn.Module):
    def __init__(self, width: int = 48, depth: int = 2, heads: int = 2, context: int = CONTEXT) -> None:
        super().__init__()
        self.symbols = nn.Embedding(SYMBOLS, width)
        self.positions = nn.Embedding(context, width)
        self.layers = nn.ModuleList(
            nn.TransformerEncoderLayer(width, heads, 4 * width, 0.0, batch_first=True, norm_first=True)
            for _ in range(depth)
        )
        self.head = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, SYMBOLS))
        self.mask = nn.Transformer.generate_square_subsequent_mask(context)

    def forward(self, text: Tensor) -> Tensor:
        hidden = self.symbols(text) + self.positions.weight
        for layer in self.layers:
            hidden = layer(hidden, self.mask, is_causal=True)
        return self.head(hidden)


def cnn() -> nn.Module:
    return fashion_mnist.make_model().to(memory_format=torch.channels_last)


def mlp(classes: int = 10, width: int = 256) -> nn.Module:
    return nn.Sequential(
        nn.Linear(64, width), nn.ReLU(), nn.Linear(width, width), nn.ReLU(), nn.Linear(width, classes)
    )


def fashion_mlp() -> nn.Module:
    return nn.Sequential(
        nn.Flatten(), nn.Linear(784, 256), nn.ReLU(), nn.Linear(256, 256), nn.ReLU(), nn.Linear(256, 10)
    )


def with_classes(model: nn.Module, classes: int) -> nn.Module:
    """Give the model a new last layer, with fewer outputs."""
    name, last = [pair for pair in model.named_modules() if isinstance(pair[1], nn.Linear)][-1]
    model.set_submodule(name, nn.Linear(last.in_features, classes))
    return model


def wide_cnn() -> nn.Module:
    """Its filters have 288 and 576 columns, and its dense layer is 512 by 1,024."""
    return nn.Sequential(
        Conv2dNormActivation(1, 32, kernel_size=5, stride=2),
        Conv2dNormActivation(32, 64, stride=2),
        Conv2dNormActivation(64, 64, stride=2),
        nn.Flatten(),
        nn.Linear(1024, 512),
        nn.ReLU(),
        nn.Linear(512, 10),
    ).to(memory_format=torch.channels_last)


class CharacterLSTM(nn.Module):
    def __init__(self, width: int = 288) -> None:
        super().__init__()
        self.symbols = nn.Embedding(SYMBOLS, 64)
        self.lstm = nn.LSTM(64, width, batch_first=True)
        self.head = nn.Linear(width, SYMBOLS)

    def forward(self, text: Tensor) -> Tensor:
        return self.head(self.lstm(self.symbols(text))[0])


class MiniLM(nn.Module):
    """All of MiniLM, and a new head. Its dropout is on in training."""

    def __init__(self) -> None:
        import transformers

        super().__init__()
        transformers.logging.set_verbosity_error()  # the head is meant to be new
        transformers.logging.disable_progress_bar()
        self.network = transformers.AutoModelForSequenceClassification.from_pretrained(MINILM, num_labels=4)

    def forward(self, tokens: Tensor) -> Tensor:
        tokens = tokens[:, : int(tokens.count_nonzero(1).max())]  # token 0 is padding
        return self.network(input_ids=tokens, attention_mask=tokens != 0).logits


class LoRA(MiniLM):
    """MiniLM with adapters on its queries and values."""

    def __init__(self, rank: int = 8) -> None:
        import peft

        super().__init__()
        config = peft.LoraConfig(task_type="SEQ_CLS", r=rank, target_modules=["query", "value"])
        self.network = peft.get_peft_model(self.network, config)


def _pretrained_resnet() -> Any:
    import timm

    return timm.create_model(RESNET, pretrained=True).eval()


@torch.no_grad()
def resnet_trunk(images: Tensor) -> Tensor:
    """Return the input of ResNet-18's last block for gray images."""
    resnet = _pretrained_resnet()
    stem = (resnet.conv1, resnet.bn1, resnet.act1, resnet.maxpool)
    trunk = nn.Sequential(*stem, resnet.layer1, resnet.layer2, resnet.layer3, resnet.layer4[:-1])
    mean, std = (torch.tensor(resnet.pretrained_cfg[name]).view(3, 1, 1) for name in ("mean", "std"))
    batches = (nn.functional.interpolate(batch, PIXELS, mode="bilinear") for batch in images.split(100))
    return torch.cat([trunk((batch - mean) / std) for batch in batches])


class LastBlock(nn.Module):
    """ResNet-18's last block, whose BatchNorm keeps its pretrained statistics, and a new head."""

    def __init__(self) -> None:
        super().__init__()
        self.block = _pretrained_resnet().layer4[-1]
        self.head = nn.Linear(512, 10)
        for param in self.head.parameters():
            nn.init.zeros_(param)

    def train(self, mode: bool = True) -> "LastBlock":
        super().train(mode)
        self.block.eval()
        return self

    def forward(self, features: Tensor) -> Tensor:
        return self.head(self.block(features).mean((2, 3)))


class Recurrent(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.gru = nn.GRU(28, 64, batch_first=True)
        self.head = nn.Linear(64, 10)

    def forward(self, rows: Tensor) -> Tensor:
        return self.head(self.gru(rows)[0][:, -1])


def bag_of_words() -> nn.Module:
    """The mean of the words' embeddings, and a linear head. Most embeddings get no gradient from a batch."""
    embeddings = nn.EmbeddingBag(WORDS, 32, padding_idx=0)
    nn.init.normal_(embeddings.weight, std=0.1)
    return nn.Sequential(embeddings, nn.Linear(32, 26))
