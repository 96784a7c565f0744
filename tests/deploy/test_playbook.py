"""The playbook, run on this machine into a scratch root. Its last task needs a running systemd."""

import grp
import json
import os
import subprocess
import sys

from tests.support.commands import BIN, ROOT
from tests.support.needs import program


def test_the_playbook_installs_and_copies_the_site(tmp_path, small_installer):
    (site := tmp_path / "site/printer-1").mkdir(parents=True)
    for name in ("cell-1.yaml", "wall.npz"):
        (site / name).write_text(name)
    host = {
        "ansible_connection": "local",
        "ansible_become": False,
        "ansible_python_interpreter": sys.executable,
        "blast_installer": str(small_installer("1")[1]),
        "blast_root": str(root := tmp_path / "root"),
        "blast_group": grp.getgrgid(os.getgid()).gr_name,
    }
    (tmp_path / "inventory.yml").write_text(json.dumps({"blast": {"hosts": {"printer-1": host}}}))
    scratch = {f"ANSIBLE_{name}": str(tmp_path / "ansible") for name in ("HOME", "REMOTE_TEMP")}
    done = subprocess.run(
        [
            program("ansible-playbook"),
            "-i",
            tmp_path / "inventory.yml",
            "--skip-tags=services",
            ROOT / "deploy/ansible/playbook.yml",
        ],
        env=os.environ | scratch | {"LC_ALL": "C.UTF-8", "PATH": f"{BIN}:{os.environ['PATH']}"},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert subprocess.check_output([root / "usr/local/bin/blast-agent"]) == b"1\n"
    copied = {path.name: path.stat().st_mode & 0o777 for path in (root / "etc/blast-monitor").iterdir()}
    assert copied == {"cell-1.yaml": 0o640, "wall.npz": 0o640}
