"""`blast_agent.open_source`, and what is said when the fault is not the file's."""

import subprocess
import sys

import av
import numpy as np
import pytest
import tifffile

import blast_agent
from tests.sources.samples import pool, read, video


def test_a_recording_without_a_rate_has_no_times(tmp_path):
    np.save(path := tmp_path / "a.npy", pool(3))
    for options, times in (({}, [None] * 3), ({"fps": 4}, [0, 0.25, 0.5])):
        with blast_agent.open_source(path, **options) as source:
            assert [frame.time_s for frame in source] == times
    with pytest.raises(blast_agent.InputError, match="did you mean 'fps'"):
        blast_agent.open_source(path, fsp=4)


def test_importing_the_package_imports_no_reader():
    code = "import sys, blast_agent; assert not {'av', 'h5py', 'blast_agent.sources'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    ("error", "said"),
    [
        (TypeError("open() got an unexpected keyword argument"), "reader failed"),
        (AttributeError("no attribute 'pages'"), "reader failed"),
        (ImportError("libz.so.1"), "reader failed"),
        (OSError(24, "Too many open files"), "this system"),
        (MemoryError(), "this system"),
        (ValueError("compression 34887 not supported"), "variant"),
    ],
)
def test_a_fault_of_the_program_is_not_called_damage(tmp_path, monkeypatch, error, said):
    def fail(*_, **__):
        raise error

    video(tmp_path / "a.mkv", pool())
    tifffile.imwrite(tmp_path / "a.tif", pool())
    monkeypatch.setattr(av, "open", fail)
    monkeypatch.setattr(tifffile, "TiffFile", fail)
    for path in tmp_path.iterdir():
        with pytest.raises(blast_agent.InputError, match=said) as caught:
            read(path)
        assert "damage" not in str(caught.value).replace(str(path), "")


def test_a_title_that_is_not_utf_8_does_no_harm(tmp_path):
    video(path := tmp_path / "a.avi", pool())
    assert b"Lavf" in path.read_bytes()
    path.write_bytes(path.read_bytes().replace(b"Lavf", b"D\xfcse"))
    np.testing.assert_array_equal(read(path), pool())
