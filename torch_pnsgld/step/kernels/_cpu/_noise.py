"""The kernels' noise alone, for a step in torch operations. It compiles far sooner than a whole step."""

from typing import Any

from numpy import float32

from ._compiling import compiled, floats_at, multiply_add, scratch, shifted
from ._philox import normals
from ._tiles import Tile


@compiled
def update(job: Any, tile: Tile) -> None:
    out = shifted(floats_at(job.out), tile.column)
    scale = float32(job.noise)
    xi = normals(scratch(), job.first_entry + tile.column, tile.width, job.step, job.key, (out,))
    for i in range(tile.width):
        out[i] = multiply_add(scale, xi[i], out[i])
