"""Run the CUDA tests and then time Sinkhorn and each backend on the GPU, in under eight minutes.

A part that passes its deadline is stopped, and the command fails. KeOps is left out if it is not
installed or finds no CUDA toolkit.
"""

import subprocess
import sys
import time
from pathlib import Path

import torch

ROOT = Path(__file__).resolve().parents[1]
TESTS = " ".join(f"tests/{path.name}" for path in sorted(ROOT.glob("tests/test_devices*.py")))
PARTS = {  # each one's deadline, in seconds from the start, and its command
    "the tests": (200, f"-m pytest -q -m cuda {TESTS}"),
    "the timings against Sinkhorn": (285, "benchmarks/sinkhorn.py --device cuda --limit 1"),
    "the backends' timings": (470, "benchmarks/backends.py --device cuda"),
}


def main() -> None:
    """Run every part, whatever becomes of those before it."""
    began, faults = time.monotonic(), []
    if not torch.cuda.is_available():
        sys.exit("torch finds no CUDA device. benchmarks/backends.py times the backends on a CPU")
    for name, (deadline, command) in PARTS.items():
        left = began + deadline - time.monotonic()
        try:
            if subprocess.call([sys.executable, *command.split()], cwd=ROOT, timeout=left):
                faults.append(f"{name} failed")
        except subprocess.TimeoutExpired:
            faults.append(f"{name} were stopped after {left:.0f} s")
    sys.exit("; ".join(faults) or None)


if __name__ == "__main__":
    main()
