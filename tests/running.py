"""Run the command in this process."""

import contextlib
import io
import json
import shlex

from torchlag.cli.main import main


def run(line):
    """The report of a command line that must succeed."""
    with contextlib.redirect_stdout(io.StringIO()) as output:
        assert main([*shlex.split(line), "--json"]) == 0
    return json.loads(output.getvalue())
