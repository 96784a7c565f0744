"""A minimal Debian 12 that boots systemd under systemd-nspawn, with no network but its own loopback.

It needs root on a Debian 12 host. The tools and the system are unpacked into a cache folder, so the host's own
packages are left alone.
"""

import os
import shutil
import signal
import subprocess
import uuid
from contextlib import suppress
from pathlib import Path

import psutil

from tests.support.broker import wait_for

PACKAGES = (
    "systemd,systemd-sysv,dbus,python3,libpython3.11,mosquitto,mosquitto-clients,ansible-core,python3-cffi-backend"
)
"""The first four are all that the agent needs, and GenICam needs the fifth. The rest play broker and administrator."""
PATH = "/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"


def prepare(cache):
    """Fetch the tools and make the pristine system, unless the cache has them."""
    if (cache / "ready").exists() and (cache / "ready").read_text() == PACKAGES:
        return
    shutil.rmtree(cache, ignore_errors=True)
    cache.mkdir(parents=True)
    subprocess.run(
        ["apt-get", "-qq", "download", "debootstrap", "systemd-container", "libsystemd-shared"], cwd=cache, check=True
    )
    for package in cache.glob("*.deb"):
        subprocess.run(["dpkg", "-x", package, cache / "tools"], check=True)
    bootstrap = [cache / "tools/usr/sbin/debootstrap", "--variant=minbase", f"--include={PACKAGES}", "bookworm"]
    env = os.environ | {"DEBOOTSTRAP_DIR": str(cache / "tools/usr/share/debootstrap")}
    subprocess.run(["unshare", "--mount", *bootstrap, cache / "system"], env=env, check=True)
    (cache / "ready").write_text(PACKAGES)


def _new_cgroups():
    """A child of this process's cgroup, in each hierarchy that systemd uses."""
    own = dict(line.split(":", 2)[1:] for line in Path("/proc/self/cgroup").read_text().splitlines())
    top, name = Path("/sys/fs/cgroup"), f"blast-test-{uuid.uuid4().hex[:8]}"
    hierarchies = (
        {top: ""} if (top / "cgroup.controllers").exists() else {top / "systemd": "name=systemd", top / "unified": ""}
    )
    groups = [mount / own[key].lstrip("/") / name for mount, key in hierarchies.items() if mount.exists()]
    for group in groups:
        group.mkdir()
    return groups


class Container:
    def __init__(self, cache, folder):
        self.root, self._tools, self._log = folder / "system", cache / "tools", folder / "console.log"
        subprocess.run(["cp", "-a", cache / "system", self.root], check=True)

    def __enter__(self):
        self._cgroups = _new_cgroups()
        join = "".join(f"echo $$ > {group}/cgroup.procs; " for group in self._cgroups)
        nspawn = [self._tools / "usr/bin/systemd-nspawn", "--directory", self.root, "--boot", "--register=no"]
        nspawn += ["--keep-unit", "--private-network", "--link-journal=no", "--console=pipe"]
        env = {"PATH": PATH, "LD_LIBRARY_PATH": str(next(self._tools.glob("usr/lib/*/systemd")))}
        with self._log.open("w") as log:
            self._process = subprocess.Popen(
                ["unshare", "--mount", "sh", "-ec", f'{join}mount -t tmpfs run /run; exec "$@"', "-", *nspawn],
                env=env,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )
        try:
            self._init = wait_for(self._find_init)
            wait_for(lambda: self.run("systemctl is-system-running", None).strip() in ("running", "degraded"), 180)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self._process.send_signal(signal.SIGTERM)  # systemd-nspawn powers the container off.
        self._process.wait(600)
        for group in self._cgroups:
            for folder, _, _ in os.walk(group, topdown=False):
                with suppress(OSError):
                    Path(folder).rmdir()
        shutil.rmtree(self.root)

    def _find_init(self):
        assert self._process.poll() is None, self._log.read_text()
        with suppress(psutil.NoSuchProcess):
            return next((p.pid for p in psutil.Process(self._process.pid).children() if p.name() == "systemd"), None)

    def run(self, script, status=0):
        """Run a shell script as root inside, and return all that it printed. A `status` of None accepts any."""
        done = subprocess.run(
            ["nsenter", "--target", str(self._init), "--all", "--root", "--wd", "sh", "-ec", script],
            env={"PATH": PATH, "HOME": "/root", "LC_ALL": "C.UTF-8"},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            timeout=900,
        )
        assert status in (None, done.returncode), f"{script}\n{done.stdout}"
        return done.stdout
