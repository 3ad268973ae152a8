"""Peak memory of recording, loading and predicting, as the draws grow tenfold."""

import tempfile
from collections.abc import Iterator

import torch
from torch import nn

from torch_pnsgld import PNSGLD, Trace, constraints

from ..harness import Row, Run, in_new_process, peak_bytes, reset_peak, table


def record_and_predict(draws: int, on_disk: bool) -> None:
    model = nn.Linear(1000, 1000)  # 4 MB a draw
    x = torch.randn(8, 1000)
    sampler = PNSGLD(
        model.parameters(), 0.01, num_data=1000, constraint=constraints.L2Ball(30.0), fused=False
    )
    with tempfile.TemporaryDirectory() as directory:
        trace = Trace(sampler, model, directory=directory if on_disk else None)
        for _ in range(draws):
            sampler.zero_grad()
            model(x).square().mean().backward()
            sampler.step()
        if on_disk:
            trace = Trace.load(directory, model)
        trace.predict(x, feasible="project")


def rise_of_the_peak(draws: int, on_disk: bool) -> int:
    record_and_predict(2, on_disk)  # it loads the libraries' code
    before = reset_peak()
    record_and_predict(draws, on_disk)
    return peak_bytes() - before


@table
def memory(run: Run) -> Iterator[Row]:
    """The rise of peak memory in MB, through recording, loading and predicting."""
    for title, on_disk in (("on disk", True), ("in memory", False)):
        row = {"draws of 4 MB": title}
        for draws in run.size((30, 300), [3]):
            row[f"{draws} draws"] = f"{in_new_process(rise_of_the_peak, draws, on_disk) / 1e6:,.0f}"
        yield row
