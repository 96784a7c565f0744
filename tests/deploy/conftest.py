import subprocess
import sys
import zipfile
from importlib.util import find_spec
from pathlib import Path

import pytest

from deploy.build_installer import pack

PYTHON = "{}.{}".format(*sys.version_info)


def write_wheel(folder, name, version, files, entry_points=""):
    info = f"{name}-{version}.dist-info"
    files = files | {
        f"{info}/METADATA": f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n",
        f"{info}/WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
        f"{info}/entry_points.txt": entry_points,
        f"{info}/RECORD": "",
    }
    with zipfile.ZipFile(folder / f"{name}-{version}-py3-none-any.whl", "w") as wheel:
        for path, content in files.items():
            wheel.writestr(path, content)


@pytest.fixture
def small_installer(tmp_path):
    """`small_installer(version)` packs the real install.sh around a one-line agent, quick to install."""

    def make(version, main=None, python=PYTHON):
        folder = tmp_path / f"installer {version}"
        (wheels := folder / "wheels").mkdir(parents=True)
        program = {"stand_in.py": f"def main(): {main or f'print({version!r})'}"}
        write_wheel(wheels, "blast_monitor", version, program, "[console_scripts]\nblast-agent = stand_in:main")
        # In place of pip's own wheel, one that hands over to the pip that is already compiled here.
        site = Path(find_spec("pip").origin).parents[1]
        relay = f"import runpy; runpy.run_path({str(site / 'pip' / '__pip-runner__.py')!r}, run_name='__main__')"
        write_wheel(wheels, "pip", "0", {"pip/__main__.py": relay})
        machine = subprocess.check_output(["uname", "-m"], text=True).strip()
        return folder, pack(folder, version, python, machine, tmp_path)

    return make
