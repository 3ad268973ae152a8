"""Two gloo ranks. Each reads half of the data, and the run is resumed once."""

import functools
import gc
import os
import sys
import warnings
from pathlib import Path

import pytest
import torch
import torch.distributed as dist

from torch_pnsgld import SamplerWarning

from .runs import LANGEVIN, Careless, in_lightning, in_transformers


def main(rank):
    warnings.filterwarnings("error", category=SamplerWarning)
    torch.set_num_threads(1)
    os.environ["RANK"] = os.environ["LOCAL_RANK"] = str(rank)
    for name, fit, settings in (
        ("lightning", in_lightning, {"devices": 2, "strategy": "ddp"}),
        ("transformers", in_transformers, {"ddp_backend": "gloo"}),
    ):
        folder = Path(sys.argv[1], name)
        options = {"batch": 4, "settings": settings, "burn_in": 2, "thin": 2, "directory": folder / "draws"}
        first = fit(folder, 7, save=6, model=Careless(4), **options)
        run = fit(folder, 12, resume=first.checkpoints[6], model=Careless(4), **options)
        assert (run.trace is None) == (rank == 1)
        with pytest.raises(ValueError, match=r"seeds \[0, 1\]"):
            fit(folder, 1, functools.partial(LANGEVIN, seed=rank), settings=settings)
    # A gloo thread that frees a tensor while Python exits aborts the process. The threads end with
    # the group's last reference, and the DDP wrappers hold some in cycles.
    dist.barrier()
    dist.destroy_process_group()
    gc.collect()


if __name__ == "__main__":
    # A fork saves each rank the frameworks' imports, which take longer than the runs.
    method = "fork" if sys.platform == "linux" else "spawn"
    torch.multiprocessing.start_processes(main, nprocs=2, start_method=method)
