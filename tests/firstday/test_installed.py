"""The agent as a user installs it: outside the checkout, and with no torch."""

import subprocess
import sys

import numpy as np

from blast_agent.bundle import read_bundle
from blast_training.export import write_bundle
from deploy.build_installer import SOURCES, copy
from tests.support.bundles import scene, small_bundle
from tests.support.commands import ROOT, json_lines
from tests.support.needs import package_index, program


def test_a_wheel_and_a_git_url_each_give_an_agent_that_replays(tmp_path):
    def call(*words, status=0):
        done = subprocess.run(words, cwd=tmp_path, capture_output=True, text=True, timeout=900)
        assert done.returncode == status, done.stderr
        return done

    git = (program("git"), "-C", source := tmp_path / "source")
    package_index(tmp_path)
    copy(SOURCES, source)
    call(*git, "init")
    call(*git, "add", ".")
    author = ("-c", "user.name=test", "-c", "user.email=test@example.org", "-c", "commit.gpgsign=false")
    call(*git, *author, "commit", "--no-verify", "--message", "Release")
    call(sys.executable, "-m", "pip", "wheel", "--no-deps", source)
    (wheel,) = tmp_path.glob("*.whl")

    call(sys.executable, "-m", "venv", "--without-pip", venv := tmp_path / "venv")
    pip = (sys.executable, "-m", "pip", "--python", venv / "bin/python")
    small_bundle(tmp_path / "wall.npz", clear_s=0.1)
    write_bundle(read_bundle(tmp_path / "wall.npz"), tmp_path / "wall.onnx")
    np.save(tmp_path / "build.npy", scene(100, faults=[(30, 70)]))
    for origin in (wheel, f"git+{source.as_uri()}"):
        call(*pip, "install", "--no-compile", "--constraint", ROOT / "constraints.txt", origin)
        (packages,) = venv.glob("lib/*/site-packages")
        assert (packages / "blast_agent/web/static/index.html").is_file()
        assert not [name for name in ("torch", "scipy", "onnx") if (packages / name).exists()]
        for bundle in ("wall.npz", "wall.onnx"):
            events = json_lines(call(venv / "bin/blast-agent", "replay", bundle, "build.npy", "--json").stdout)
            assert [event["event"] for event in events] == ["raised", "cleared"]
            assert 30 <= events[0]["frame"] < 70
        refusal = call(venv / "bin/blast-train", "fit", "build.npy", "-o", "new.npz", status=2).stderr
        assert 'pip install ".[train]"' in refusal and "Traceback" not in refusal
        call(*pip, "uninstall", "--yes", "blast-monitor")
