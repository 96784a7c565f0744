"""Setting up GenICam cameras that the simulated producer cannot play."""

import builtins

import pytest

from blast_agent.errors import InputError
from blast_agent.sources import SourceOptions, open_source
from blast_agent.sources.live.genicam import _configure, _granted_rate


class Feature:
    def __init__(self, value, limit=lambda value: value):
        self.value, self.limit = value, limit

    def from_string(self, text):
        self.value = self.limit(float(text))


class Camera:
    """Its rate can be set only once that is switched on, up to what the exposure allows, and in steps of 10."""

    def __init__(self, rate, switch):
        self.ExposureTime = Feature(50_000)
        setattr(self, switch, Feature(False))

        def limit(fps):
            if not getattr(self, switch).value or fps > 1e6 / self.ExposureTime.value:
                raise ValueError("out of range")
            return round(fps, -1)

        setattr(self, rate, Feature(10, limit))


@pytest.mark.parametrize("rate", ["AcquisitionFrameRate", "AcquisitionFrameRateAbs"])
@pytest.mark.parametrize("switch", ["AcquisitionFrameRateEnable", "AcquisitionFrameRateEnabled"])
@pytest.mark.parametrize("as_feature", [False, True])
def test_the_rate_is_set_last_and_read_back(rate, switch, as_feature):
    camera = Camera(rate, switch)
    assert _granted_rate(camera) is None
    features = {rate: 203, switch: True} if as_feature else {}
    _configure("genicam:", camera, SourceOptions(fps=203, features=features | {"ExposureTime": 200}))
    assert _granted_rate(camera) == 200


@pytest.mark.parametrize(
    ("error", "said"),
    [
        (ModuleNotFoundError(name="harvesters"), r"blast-monitor\[genicam\]"),
        (ImportError("libpython3.11.so.1.0: cannot open shared object file"), "cannot open.*package libpython3.11"),
    ],
)
def test_the_real_cause_of_a_failed_import_is_shown(monkeypatch, error, said):
    def load(name, *args, real=builtins.__import__, **more):
        if name.startswith("harvesters"):
            raise error
        return real(name, *args, **more)

    monkeypatch.setattr(builtins, "__import__", load)
    with pytest.raises(InputError, match=said):
        open_source("genicam:")
