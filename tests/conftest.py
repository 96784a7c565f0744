import os
from pathlib import Path

import pytest
from hypothesis import settings

# Tests run side by side; a thread pool in each would only fight for the cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def data():
    """The folder of real recordings, which is kept outside the project."""
    folder = Path(os.environ.get("BLAST_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the real recordings are absent; set BLAST_TEST_DATA to their folder")
    return folder
