"""Text is UTF-8, or as its mark or the user says. Bytes that do not decode stop only what needs them."""

import numpy as np
import pytest

from blast_agent import InputError
from blast_agent.context.log import read_context_log
from blast_agent.context.messages import Translator
from blast_agent.context.settings import ContextSettings
from blast_agent.links.mqtt.credentials import read_secret
from blast_agent.links.mqtt.inbound import read_context
from blast_agent.settings import read_settings
from tests.sources.samples import pool, read

FRAMES = pool(6, (16, 22)) // 40


@pytest.fixture
def saved(tmp_path):
    def saved(text, encoding="utf-8"):
        (tmp_path / "export.txt").write_bytes(text.encode(encoding))
        return tmp_path / "export.txt"

    return saved


def rows(frame, cell=str, end="\n"):
    return "".join(";".join(map(cell, row)) + end for row in frame)


@pytest.mark.parametrize(
    ("text", "encoding", "settings", "key", "value"),
    [
        ("time_s,recipe\n0,Стена\n", "cp1251", {}, "recipe", "Стена"),
        pytest.param("time_s,build\n" + "0,\n" * 5000 + "1,Düse\n", "cp1252", {}, "build", "Düse", id="late"),
        ("time_s,build\n0,Stěna\n", "cp1250", {}, "build", "Stěna"),
        ('{"frame": 0, "build": "壁"}\n', "shift_jis", {}, "build", "壁"),
        ("time_s,layer\n0,1\n", "utf-16-le", {}, "layer", 1),
        ("time_s,layer\n0,1\n", "utf-16-be", {}, "layer", 1),
        ("time_s,layer,x [µm]\n0,1,500\n", "cp1252", {}, "x", 0.5),
        ("time_s,layer,x_µm\n0,1,500\n", "cp1252", {}, "x", 0.5),
        ("time,x\ns,µm\n0,500\n", "cp1252", {}, "x", 0.5),
        ("time_s;power\n0;1\xa0200,5\n", "cp1252", {}, "power", 1200.5),
        ("Время,layer\n0,1\n", "cp1251", {"columns": {"time": "Время"}}, "layer", 1),
        ("time_s,Höhe\n0,1\n", "cp1252", {"columns": {"z": "Höhe"}}, "z", 1),
        ("time_s,layer,Düse\n0,1,3\n", "cp1252", {"signals": {"gas": "Düse"}}, "gas", 3),
    ],
)
def test_a_log_that_needs_its_encoding_is_refused_until_it_is_named(saved, text, encoding, settings, key, value):
    path = saved(text, encoding)
    with pytest.raises(InputError, match=r"export\.txt.*`context\.encoding`"):
        read_context_log(path, ContextSettings(**settings))
    assert read_context_log(path, ContextSettings(encoding=encoding, **settings)).samples[key][1].tolist() == [value]


def test_a_mark_overrules_the_option(saved):
    path = saved("time_s,recipe\n0,Düse\n", "utf-8-sig")
    assert read_context_log(path, ContextSettings(encoding="cp1251")).samples["recipe"][1].tolist() == ["Düse"]


def test_what_is_never_used_need_not_decode(saved):
    log = saved("Maschine Süd\ntime_s,T [°C],power,note\n0,20,400,geprüft\n", "cp1252")
    assert read_context_log(log, ContextSettings()).samples["power"][1].tolist() == [400]
    frame = saved("Temperatur in °C\n" + rows(FRAMES[0], "{}°C".format), "cp1252")
    np.testing.assert_array_equal(read(frame), FRAMES[:1])
    assert read_settings(saved("device_id: a  # 20 °C\nbundle: b\nsource: {uri: c}", "cp1252")).device_id == "a"


@pytest.mark.parametrize(
    ("cell", "encoding"), [(lambda value: f"{value:,}".replace(",", "\xa0"), "cp1252"), (str, "utf-16-le")]
)
def test_pixels_that_do_not_decode_name_the_option(saved, cell, encoding):
    path = saved(rows(FRAMES[0], cell), encoding)
    with pytest.raises(InputError, match=r"export\.txt.*#encoding"):
        read(path)
    np.testing.assert_array_equal(read(f"{path}#encoding={encoding}"), FRAMES[:1])


def test_a_setting_or_password_that_does_not_decode_is_refused(saved):
    with pytest.raises(InputError, match=r"export\.txt, line 2 is not UTF-8"):
        read_settings(saved("device_id: a\nrecipes: {Стена: b}\nsource: {uri: c}", "cp1251"))
    with pytest.raises(InputError, match=r"export\.txt is not UTF-8"):
        read_secret("mqtt.password_file", str(saved("pä", "cp1252")))


def test_a_live_name_that_does_not_decode_is_left_out_until_its_encoding_is_named():
    payload = '{"recipe": "Стена", "power": 400}'.encode("cp1251")
    message, (fault,) = read_context(payload, Translator(), retained=False)
    assert message.values == {"power": 400} and "`context.live_encoding`" in fault
    for encoding in ("cp1251", "utf-16-le"):
        translator = Translator(ContextSettings(live_encoding=encoding))
        message, _ = read_context(payload.decode("cp1251").encode(encoding), translator, retained=False)
        assert message.values == {"recipe": "Стена", "power": 400}


@pytest.mark.parametrize("end", ["\r\r\n", "\n\n", "\r\n\r\n"])
@pytest.mark.parametrize("count", [1, 6])
def test_double_spaced_frames_stay_apart(saved, end, count):
    path = saved("".join(rows(frame, end=end) + end for frame in FRAMES[:count]))
    np.testing.assert_array_equal(read(path), FRAMES[:count])


@pytest.mark.parametrize("stray", ["\n", "  \n", ";;;\n"])
@pytest.mark.parametrize("line", [1, 8, 25, 90])
def test_a_stray_empty_line_within_a_frame_parts_nothing(saved, stray, line):
    lines = "\n".join(map(rows, FRAMES)).splitlines(keepends=True)
    lines.insert(line, stray)
    np.testing.assert_array_equal(read(saved("".join(lines))), FRAMES)
