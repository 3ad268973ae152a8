"""What every benchmark shares: settings, seeds, timing, summaries, stamps and the writing of tables.

A subject is a folder of `benchmarks/`. A table is a function under `@table` in any module of that folder, and
needs no other registration. It yields its rows, each a dict from a column's title to a cell:

    @table(timed=True)
    def sorting(run: Run) -> Iterator[Row]:
        "The line that `python -m benchmarks` lists."
        size = run.setting("entries", 10**6, smoke=100)
        ratios = []
        for seed in run.seeds():
            x = torch.rand(size, generator=torch.Generator().manual_seed(seed))
            seconds = race({"sort": x.sort, "sum": x.sum}, rounds=7)
            ratios.append(seconds["sort"] / seconds["sum"])
        yield {"sort over sum": mean_sd(ratios)}

In the folder `example`, `python -m benchmarks example.sorting --write` puts that table and its stamp between
these lines, in whichever page of the manual has them:

    <!-- table example.sorting -->
    <!-- end -->
"""

from ._catalogue import table
from ._memory import in_new_process, peak_bytes, reset_peak
from ._rendering import Row
from ._run import Run
from ._summaries import by_column, mean_range, mean_sd, significant, value_range
from ._timing import Stopwatch, race, take_turns, timed

__all__ = [
    "Row",
    "Run",
    "Stopwatch",
    "by_column",
    "in_new_process",
    "mean_range",
    "mean_sd",
    "peak_bytes",
    "race",
    "reset_peak",
    "significant",
    "table",
    "take_turns",
    "timed",
    "value_range",
]
