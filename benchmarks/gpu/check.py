"""`make gpu-check`: the CUDA tests, and then the step's times. It installs and downloads nothing.

It needs torch, tqdm, SciPy, pytest and Hypothesis, and uses pytest-xdist if that is there.
"""

import importlib.util
import os
import signal
import subprocess
import sys
from pathlib import Path

import torch

ROOT = Path(__file__).parents[2]
NEEDED = ("tqdm", "scipy", "pytest", "hypothesis")
TESTS = ["tests/step", "tests/optimizer", "tests/skews", "tests/test_devices.py", "tests/test_ensemble.py"]
OPTIONAL = {"numba": "tests/step/test_noise.py", "lightning": "tests/optimizer/test_frameworks.py"}
# In seconds. They add up to less than eight minutes.
TESTS_LIMIT = 270
TIMING_LIMIT = 190


def run(what: str, arguments: list[str], limit: float) -> bool:
    """Run Python in the checkout, and return whether it succeeded in time."""
    path = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    environment = {**os.environ, "PYTHONPATH": path, "PYTHONUNBUFFERED": "1"}
    with subprocess.Popen([sys.executable, *arguments], cwd=ROOT, env=environment) as process:
        try:
            return process.wait(limit) == 0
        except subprocess.TimeoutExpired:
            process.send_signal(signal.SIGINT)  # so that pytest reports what it has found
        try:
            process.wait(5)
        except subprocess.TimeoutExpired:
            process.kill()
    print(f"Stopped {what} after {limit} s. For the rest, run: python {' '.join(arguments)}")
    return False


def main() -> None:
    missing = [name for name in NEEDED if importlib.util.find_spec(name) is None]
    if missing:
        sys.exit(f"gpu-check needs more packages: pip install {' '.join(missing)}")
    if not torch.cuda.is_available():
        sys.exit(f"{sys.executable} has torch {torch.__version__}, which finds no CUDA device. Pass PYTHON=.")
    workers = ["-n", "auto", "--maxprocesses", "8"] if importlib.util.find_spec("xdist") else []
    left_out = [f"--ignore={path}" for name, path in OPTIONAL.items() if not importlib.util.find_spec(name)]
    passed = run("the tests", ["-m", "pytest", "-q", "-m", "cuda", *workers, *left_out, *TESTS], TESTS_LIMIT)
    timed = run("the timing", ["-m", "benchmarks", "gpu.times", "--device", "cuda"], TIMING_LIMIT)
    sys.exit(0 if passed and timed else 1)


if __name__ == "__main__":
    main()
