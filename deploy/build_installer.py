#!/usr/bin/env python3
"""Build the offline installer: one archive with the agent, every wheel that it needs, and install.sh.

The versions are those of constraints.txt, with which the tests ran. Run it where pip can reach a package index.
Example, for an industrial PC with Debian 12:

    python deploy/build_installer.py --python-version 3.11 --machine x86_64
"""

import argparse
import email
import hashlib
import platform
import re
import shutil
import subprocess
import sys
import tarfile
import tempfile
import tomllib
import zipfile
from pathlib import Path

PROJECT = Path(__file__).resolve().parents[1]
SOURCES = ("pyproject.toml", "README.md", "agent", "offline_training")
SHARED = ("systemd", "configs", "docs", "deploy/ansible", "deploy/mosquitto", "deploy/node-red", "deploy/prometheus")
GLIBC_MINORS = range(28, 16, -1)
"""The wheels run on glibc 2.28 and later: Debian 10, Ubuntu 20.04, RHEL 8."""


def pip(*arguments: str | Path) -> None:
    if subprocess.run([sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check", *arguments]).returncode:
        print("error: pip failed (see above); check the options, and that it can reach an index.", file=sys.stderr)
        sys.exit(2)


def copy(names: tuple[str, ...], folder: Path) -> None:
    folder.mkdir(parents=True)
    for source in (PROJECT / name for name in names):
        if source.is_dir():
            litter = shutil.ignore_patterns("__pycache__", "*.egg-info", "*.key")
            shutil.copytree(source, folder / source.relative_to(PROJECT), ignore=litter)
        else:
            shutil.copy(source, folder)


def gather_wheels(wheels: Path, python: str, machine: str, extras: list[str]) -> None:
    """Fill `wheels` with the agent's wheel, its dependencies and pip, for the target's Python and architecture."""
    with tempfile.TemporaryDirectory() as scratch:
        # Built from a copy, so that nothing stale in the checkout's build/ gets in.
        copy(SOURCES, Path(scratch, "source"))
        pip("wheel", "--no-deps", "--wheel-dir", scratch, Path(scratch, "source"))
        (agent,) = Path(scratch).glob("*.whl")
        tags = [*(f"manylinux_2_{minor}" for minor in GLIBC_MINORS), "manylinux2014"]
        target = [f"--python-version={python}", *(f"--platform={tag}_{machine}" for tag in tags)]
        wanted = f"{agent}[{','.join(extras)}]" if extras else agent
        tested = ("--constraint", PROJECT / "constraints.txt")
        pip("download", "--only-binary=:all:", *target, *tested, "--dest", wheels, wanted, "pip")


def describe_licence(wheel: Path) -> str:
    """A wheel's entry in LICENSES.txt: the licence that its metadata states, and the native libraries inside it."""
    with zipfile.ZipFile(wheel) as archive:
        names = archive.namelist()
        metadata = next(name for name in names if name.endswith(".dist-info/METADATA") and name.count("/") == 1)
        fields = email.message_from_string(archive.read(metadata).decode())
    classes = [each.rpartition(":: ")[2] for each in fields.get_all("Classifier", []) if each.startswith("License")]
    free_text = fields.get("License", "").strip().partition("\n")[0][:80]
    licence = fields["License-Expression"] or ", ".join(classes) or free_text or "not stated"
    texts = [name for name in names if re.search(r"(?i)(licen[cs]e|copying|notices?)[^/]*(?<!\.py)$", name)]
    libraries = {re.split(r"-[0-9a-f]{8}|\.so", Path(name).name)[0] for name in names if re.search(r"\.libs/.", name)}
    lines = [f"{fields['Name']} {fields['Version']}: {licence}"]
    if texts:
        lines.append(f"    Texts in: {', '.join(sorted({name.rpartition('/')[0] for name in texts}))}")
    if libraries:
        lines.append(f"    Built in, under their own licences: {', '.join(sorted(libraries))}")
    return "\n".join(lines)


def list_licences(wheels: Path) -> str:
    heading = (
        "What this installer carries, under the licences that the packages themselves state.\n"
        "The texts are inside each wheel, and in current/lib/python*/site-packages once installed.\n"
    )
    return "\n".join([heading, *map(describe_licence, sorted(wheels.glob("*.whl"), key=lambda w: w.name.lower())), ""])


def pack(folder: Path, version: str, python: str, machine: str, output: Path) -> Path:
    """Add everything but the wheels to `folder`, and archive it in `output`."""
    copy(SHARED, folder / "share")
    # Written with LF line ends, in case the checkout was made on Windows.
    (folder / "install.sh").write_text((PROJECT / "deploy/install.sh").read_text(), newline="\n")
    (folder / "TARGET").write_text(f"{version} {python} {machine}\n", newline="\n")
    (folder / "LICENSES.txt").write_text(list_licences(folder / "wheels"), "utf-8", newline="\n")
    files = sorted(path for path in folder.rglob("*") if path.is_file())
    sums = (
        f"{hashlib.sha256(path.read_bytes()).hexdigest()}  {path.relative_to(folder).as_posix()}\n" for path in files
    )
    (folder / "SHA256SUMS").write_text("".join(sums), newline="\n")

    def owned_by_root(member: tarfile.TarInfo) -> tarfile.TarInfo:
        member.uid, member.gid, member.uname, member.gname = 0, 0, "root", "root"
        member.mode = 0o755 if member.isdir() or member.name.endswith(".sh") else 0o644
        return member

    output.mkdir(parents=True, exist_ok=True)
    archive = output / f"blast-monitor-{version}-py{python}-{machine}.tar"
    with tarfile.open(draft := archive.with_suffix(".part"), "w") as tar:
        tar.add(folder, archive.stem, filter=owned_by_root)
    return draft.replace(archive)


def main() -> None:
    project = tomllib.loads((PROJECT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = sorted(project["optional-dependencies"].keys() - {"train"})
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument(
        "--python-version", default="{}.{}".format(*sys.version_info), help="the target's (default: %(default)s)"
    )
    parser.add_argument(
        "--machine",
        choices=("x86_64", "aarch64"),
        default="aarch64" if platform.machine() == "aarch64" else "x86_64",
        help="what `uname -m` prints on the target (default: %(default)s)",
    )
    parser.add_argument("--extra", action="append", default=[], choices=extras, help="also pack this extra; repeat it")
    parser.add_argument("-o", "--output", type=Path, default=PROJECT / "dist", help="a folder (default: dist)")
    options = parser.parse_args()
    python = ".".join(options.python_version.split(".")[:2])
    if not python.startswith("3.") or not python[2:].isdigit():
        parser.error(f"--python-version must be like 3.11, not {options.python_version}")
    if options.output.exists() and not options.output.is_dir():
        parser.error(f"--output must be a folder, and {options.output} is a file")
    with tempfile.TemporaryDirectory() as folder:
        gather_wheels(Path(folder, "wheels"), python, options.machine, options.extra)
        print(pack(Path(folder), project["version"], python, options.machine, options.output))


if __name__ == "__main__":
    main()
