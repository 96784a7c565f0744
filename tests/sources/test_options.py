"""Addresses and their options."""

import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from blast_agent.errors import InputError
from blast_agent.sources import SourceOptions, SourceSettings, open_source
from blast_agent.sources.clocks import rate_of
from blast_agent.sources.options import parse_uri
from tests.sources.samples import pool, read
from tests.support.commands import run


def test_options_after_the_mark_override_the_others():
    address, options = parse_uri("a#1.avi#frames=:40&fps=30", SourceOptions(fps=5, header=2))
    assert (address, options) == ("a#1.avi", SourceOptions(frames=(0, 40), fps=30, header=2))


def test_a_file_whose_name_holds_the_mark_wins(tmp_path):
    np.save(tmp_path / "a#fps=3.npy", pool())
    assert len(read(tmp_path / "a#fps=3.npy")) == 12
    assert len(read(f"{tmp_path}/a#fps=3.npy#frames=2:4")) == 2


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("fsp=3", "did you mean 'fps'"),
        ("fps=0", "fps: Input should"),
        ("fps=nan", "fps: Input should"),
        ("frames=9:3", "range is empty"),
        ("frames=3-9", "START:STOP"),
        ("shape=99999x99999&dtype=object", "pixels\n  dtype"),
        ("oops", "Options follow it"),
    ],
)
def test_bad_options(options, cause):
    with pytest.raises(InputError, match=cause):
        open_source(f"a.npy#{options}")


def test_a_range_that_yaml_took_for_a_number_is_refused():
    with pytest.raises(ValidationError, match=r"write \[100, 400\]"):
        SourceSettings(uri="a", frames=640)


@pytest.mark.parametrize(
    ("uri", "resolved"),
    [
        ("a.npy#fps=3", "/etc/a.npy#fps=3"),
        ("/dev/video0", "/dev/video0"),
        ("pipe:#dtype=uint8", None),
        ("rtsp://cam/a", None),
        ("genicam:7", None),
    ],
)
def test_only_paths_are_resolved(uri, resolved):
    assert SourceSettings(uri=uri).resolved(Path("/etc")).uri == (resolved or uri)


@given(
    st.text("@:/#?&=%a ", max_size=4),
    st.sampled_from(
        [
            "rtsp://user:{}@cam/live",
            "http://cam/a?user=u&pwd={}",
            "rtsp://cam/user=u_password={}_ch=1",
            "rtsp:/user:{}@cam",
            "user:{}@cam/live",
        ]
    ),
    st.sampled_from(["", "#fps=3"]),
)
def test_no_part_of_a_password_is_shown(odd, uri, options):
    settings = SourceSettings(uri=uri.format(f"SEC{odd}RET") + options)
    shown = settings.name + repr(settings) + settings.resolved(Path("/etc")).name
    try:
        parse_uri(settings.uri)
    except InputError as error:
        shown += str(error)
    assert "SEC" not in shown and "RET" not in shown


@given(st.floats(1, 3000), st.floats(0, 0.3))
def test_a_rate_is_found_from_rounded_times_with_a_pause(fps, start):
    times = start + np.arange(400) / fps
    times[250:] += 30
    assert rate_of(times.round(3).tolist()) == pytest.approx(fps, rel=0.02)


@pytest.mark.parametrize(
    ("uri", "shown"),
    [("rtsp://user:SECRET", "rtsp://user:***"), ("rtsp://cam:554/a:b", None), ("http://[::1]:80/a", None)],
)
def test_a_password_without_its_host_is_not_taken_for_a_port(uri, shown):
    assert SourceSettings(uri=uri).name == (shown or uri)


def test_probe_takes_a_name_that_is_not_unicode_and_an_ascii_console(tmp_path):
    np.save(name := tmp_path / os.fsdecode(b"D\xfcse.npy"), pool())
    assert "10 high" in run("blast-agent", "probe", name, env=os.environ | {"PYTHONIOENCODING": "ascii"}).stdout
