"""Running the installed commands as a user does."""

import json
import subprocess
import sys
from pathlib import Path

BIN = Path(sys.executable).parent
ROOT = Path(__file__).parents[2]


def run(program, *args, status=0, **kwargs):
    """Run an installed command, and assert that it exits with `status` and prints no traceback."""
    done = subprocess.run([BIN / program, *map(str, args)], capture_output=True, text=True, timeout=300, **kwargs)
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return done


def json_lines(text):
    return [json.loads(line) for line in text.splitlines()]
