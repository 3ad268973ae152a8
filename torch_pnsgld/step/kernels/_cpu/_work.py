"""The entry point of every kernel: threads share out the tiles, and run a pass on each."""

from typing import Any

from .. import _roles as r
from ._compiling import inlined
from ._intrinsics import fetch_and_add, integers_at, job_at
from ._job import TILE, Job
from ._tiles import Tile

_NEXT_TILE, _MEASURED = Job.next_tile.offset, Job.measured.offset

# A step's module has its own versions of these, or of some of them.
PASSES = ("measure", "weigh", "update", "split")
measure = weigh = update = split = inlined(lambda *_: None)


def work(address: int) -> None:
    """Run the job's pass on tiles until none is left. Each thread calls this."""
    job = job_at(address)
    while True:
        first = fetch_and_add(integers_at(address + _NEXT_TILE), job.batch)
        count = min(job.batch, job.tiles - first)
        if count <= 0:
            return
        if job.task == r.MEASURE:  # it goes from the end, so that UPDATE starts on what is still in the cache
            first = job.tiles - first - count
        for number in range(first, first + count):
            if job.task == r.MEASURE:
                measure(job, _tile_at(job, number))
            elif job.task == r.UPDATE:
                update(job, _tile_at(job, number))
            else:
                split(job, _tile_at(job, number))
        if (
            job.task == r.MEASURE
            and fetch_and_add(integers_at(address + _MEASURED), count) + count == job.tiles
        ):
            job.measured = 0
            weigh(job)


@inlined
def _tile_at(job: Any, number: int) -> Tile:
    if job.tiles_per_chain == 1:
        chain = number * job.chains_per_tile
        return Tile(number, chain, min(job.chains_per_tile, job.chains - chain), 0, job.d)
    chain = number // job.tiles_per_chain
    column = (number - chain * job.tiles_per_chain) * TILE
    return Tile(number, chain, 1, column, min(TILE, job.d - column))
