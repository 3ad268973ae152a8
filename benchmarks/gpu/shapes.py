"""The shapes of well-known networks' parameters. They need no download, and no package but torch."""

Shape = tuple[int, ...]


def gpt2(depth: int = 12, width: int = 768) -> list[Shape]:
    """GPT-2 small, with 124,439,808 entries. Its head shares the embedding."""
    norm = [(width,), (width,)]
    attention = [(width, 3 * width), (3 * width,), (width, width), (width,)]
    perceptron = [(width, 4 * width), (4 * width,), (4 * width, width), (width,)]
    return [(50_257, width), (1024, width), *(norm + attention + norm + perceptron) * depth, *norm]


def resnet50() -> list[Shape]:
    """ResNet-50 for 1,000 classes, with 25,557,032 entries."""

    def convolution(inputs: int, outputs: int, side: int) -> list[Shape]:
        return [(outputs, inputs, side, side), (outputs,), (outputs,)]  # with its BatchNorm

    shapes = convolution(3, 64, 7)
    inputs = 64
    for width, blocks in ((64, 3), (128, 4), (256, 6), (512, 3)):
        shapes += convolution(inputs, 4 * width, 1)  # the first block's shortcut
        for _ in range(blocks):
            shapes += convolution(inputs, width, 1)
            shapes += convolution(width, width, 3)
            shapes += convolution(width, 4 * width, 1)
            inputs = 4 * width
    return [*shapes, (1000, inputs), (1000,)]
