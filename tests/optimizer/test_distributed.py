import json
import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from tests.optimizer.ranks import CHECKS, HAS_CPU_FSDP

pytestmark = pytest.mark.slow  # each rank imports torch anew
ROOT = Path(__file__).parents[2]
ON_LOOPBACK = {**os.environ, "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}


def test_two_ranks(tmp_path):
    command = [sys.executable, "-m", "tests.optimizer.ranks"]
    ranks = [subprocess.Popen([*command, str(rank), tmp_path], cwd=ROOT, env=ON_LOOPBACK) for rank in (0, 1)]
    try:
        codes = [rank.wait(timeout=600) for rank in ranks]
    finally:
        for rank in ranks:
            rank.kill()
    for rank in (0, 1):
        failures = json.loads((tmp_path / f"{rank}.json").read_text())
        assert not any(failures.values()), "\n".join(
            f"{k} on rank {rank}\n{v}" for k, v in failures.items() if v
        )
        assert len(failures) == 2 * len(CHECKS)
    assert codes == [0, 0]


@pytest.mark.parametrize("name", ["ddp", "fsdp", "chains"])
def test_torchrun_examples_fit_their_data(name, tmp_path):
    if name == "fsdp" and not HAS_CPU_FSDP:
        pytest.skip("this torch cannot run FSDP2 on a CPU")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launcher = [
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--master-addr=127.0.0.1",
        f"--master-port={port}",
    ]
    script = [
        ROOT / "examples" / "distributed" / f"{name}.py",
        *([tmp_path / "draws"] if name == "chains" else []),
    ]
    result = subprocess.run(
        [sys.executable, *launcher, *script], env=ON_LOOPBACK, capture_output=True, text=True, timeout=600
    )
    assert result.returncode == 0, result.stderr
    assert float(re.search(r"RMSE (\S+);", result.stdout)[1]) < 0.15  # a constant would give 0.7
