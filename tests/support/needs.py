"""What the tests need beyond Python. A missing part skips its tests, but under CI it fails them."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.support.commands import BIN

IN_CI = os.environ.get("CI", "").lower() not in ("", "0", "false")


def missing(reason):
    """Skip the test for `reason`; under CI, fail it."""
    (pytest.fail if IN_CI else pytest.skip)(reason)


def find_program(name):
    return shutil.which(name, path=f"{BIN}:{os.environ['PATH']}:/usr/sbin:/usr/local/sbin:/sbin")


def program(*names):
    """The path of the first of these programs that is installed."""
    return next(filter(None, map(find_program, names)), None) or missing(f"{names[0]} is not installed")


def package_index(scratch):
    """Require that pip can reach a package index. `scratch` is a folder for a trial download."""
    fetch = [sys.executable, "-m", "pip", "download", "--retries=0", "--dest", scratch / "probe", "pip"]
    if subprocess.run(fetch, capture_output=True).returncode:
        missing("pip reaches no package index")
