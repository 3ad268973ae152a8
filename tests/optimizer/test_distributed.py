import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from tests.optimizer.ranks import CHECKS, EXAMPLES, assert_fitted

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


def test_an_example_runs_under_torchrun(tmp_path):
    """`ranks.py` runs the other two."""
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
    script = [EXAMPLES / "chains.py", tmp_path / "draws"]
    result = subprocess.run(
        [sys.executable, *launcher, *script], env=ON_LOOPBACK, capture_output=True, text=True, timeout=600
    )
    assert result.returncode == 0, result.stderr
    assert_fitted(result.stdout)
