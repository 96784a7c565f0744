"""The playbook, run on this machine into scratch roots. Its last tasks need systemd: see `make test-deployment`."""

import grp
import json
import os
import subprocess
import sys

from tests.support.bundles import small_bundle
from tests.support.commands import BIN, ROOT
from tests.support.needs import program


def play(folder, hosts, **variables):
    shared = {
        "ansible_connection": "local",
        "ansible_become": False,
        "ansible_pipelining": True,
        "ansible_python_interpreter": sys.executable,
        "blast_root": f"{folder}/root-{{{{ inventory_hostname }}}}",
        "blast_group": grp.getgrgid(os.getgid()).gr_name,
    }
    inventory = {"blast": {"vars": shared | variables, "hosts": {name: {} for name in hosts}}}
    (folder / "inventory.yml").write_text(json.dumps(inventory))
    scratch = {f"ANSIBLE_{name}": str(folder / "ansible") for name in ("HOME", "REMOTE_TEMP")}
    options = ["-i", folder / "inventory.yml", "--skip-tags=services", ROOT / "deploy/ansible/playbook.yml"]
    return subprocess.run(
        [program("ansible-playbook"), *options],
        env=os.environ | scratch | {"LC_ALL": "C.UTF-8", "PATH": f"{BIN}:{os.environ['PATH']}"},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
    )


def test_the_playbook_installs_and_copies_the_site(tmp_path, small_installer):
    (site := tmp_path / "site/printer-1").mkdir(parents=True)
    for name in ("cell-1.yaml", "wall.npz"):
        (site / name).write_text(name)
    done = play(tmp_path, ["printer-1"], blast_installer=str(small_installer("1")[1]))
    assert done.returncode == 0, done.stdout + done.stderr
    root = tmp_path / "root-printer-1"
    assert subprocess.check_output([root / "usr/local/bin/blast-agent"]) == b"1\n"
    copied = {path.name: path.stat().st_mode & 0o777 for path in (root / "etc/blast-monitor").iterdir()}
    assert copied == {"cell-1.yaml": 0o640, "wall.npz": 0o640}


def test_a_rollout_of_bundles_alone_stops_at_the_first_bad_cell(tmp_path):
    hosts = ["printer-1", "printer-2", "printer-3"]
    for host in hosts:
        root, site = tmp_path / f"root-{host}", tmp_path / "site" / host
        for folder in (site, root / "etc/blast-monitor", root / "usr/local/bin"):
            folder.mkdir(parents=True)
        (root / "usr/local/bin/blast-agent").symlink_to(BIN / "blast-agent")
        small_bundle(root / "etc/blast-monitor/wall.npz")
        small_bundle(site / "wall.npz", seed=1)
        settings = f"device_id: cell\nbundle: {root}/etc/blast-monitor/wall.npz\nsource: {{uri: unplugged}}\n"
        (site / "cell.yaml").write_text(settings)
    old, new = (root / "etc/blast-monitor/wall.npz").read_bytes(), (site / "wall.npz").read_bytes()
    (tmp_path / "site/printer-2/wall.npz").write_bytes(new[:1000])

    done = play(tmp_path, hosts)

    assert done.returncode and "cut short" in done.stdout, done.stdout + done.stderr
    assert [(tmp_path / f"root-{host}/etc/blast-monitor/wall.npz").read_bytes() for host in hosts] == [new, old, old]
    assert [path.name for path in (tmp_path / "root-printer-2/etc").iterdir()] == ["blast-monitor"]
