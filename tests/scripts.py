"""Run a script in a process of its own."""

import os
import subprocess
import sys
import textwrap
from pathlib import Path

import torchlag as tl


def run(folder, code, **variables):
    script = folder / "script.py"
    quickly = "import gc; gc.set_threshold(100_000)\n"  # it saves a fifth of the time of imports
    script.write_text(quickly + textwrap.dedent(code))
    environment = os.environ | {"PYTHONPATH": str(Path(tl.__file__).parents[1])} | variables
    return subprocess.run(
        [sys.executable, script],
        cwd=folder,
        env=environment,
        capture_output=True,
        text=True,
        timeout=600,
    )


def empty_cache(folder):
    """The variables that keep a process from any kernel that was compiled before."""
    return {"NUMBA_CACHE_DIR": str(folder / "cache"), "XDG_CACHE_HOME": str(folder / "user")}
