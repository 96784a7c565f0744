"""What real loggers write: words for no value, clocks without a unit, and TwinCAT Scope's export."""

import json

import pytest

from blast_agent import InputError
from blast_agent.context.log import read_context_log
from blast_agent.context.messages import Translator
from blast_agent.context.settings import ContextSettings
from blast_agent.links.mqtt.inbound import read_context
from blast_agent.settings import Settings

ABSENT = [
    "null",
    "NULL",
    "None",
    "n/a",
    "N/A",
    "#N/A",
    "NaN",
    "-nan(ind)",
    "1.#QNAN",
    "-",
    "---",
    "\\N",
    "(null)",
    "undefined",
]
FAILED = ["?", "####", "#VALUE!", "#DIV/0!", "Bad", "No Data", "I/O Timeout", "Error", "Inf"]


@pytest.fixture
def read(tmp_path):
    def read(text, **settings):
        (tmp_path / "log").write_text(text)
        samples = read_context_log(tmp_path / "log", ContextSettings(**settings)).samples
        return {key: (times.tolist(), values.tolist()) for key, (times, values) in samples.items()}

    return read


@pytest.mark.parametrize("word", ABSENT + FAILED)
def test_a_word_for_no_value_is_no_number_recipe_or_build(read, word):
    first = {"recipe": "wall", "build": "B", "layer": 1, "laser_on": True, "power": 400}
    table = f"time_s,{','.join(first)}\n0,wall,B,1,1,400\n1{f',{word}' * 5}\n"
    lines = f"{json.dumps({'time_s': 0} | first)}\n{json.dumps({'time_s': 1} | dict.fromkeys(first, word))}"
    for text in (table, lines):
        found = {key: [each for each in values if each == each] for key, (_, values) in read(text).items()}
        assert found == {key: [value] for key, value in first.items()}
    message, _ = read_context(json.dumps(dict.fromkeys(first, word)).encode(), Translator(), retained=False)
    assert message.values == dict.fromkeys(first if word in ABSENT else ("laser_on", "power"))


def test_such_a_word_cannot_be_listed_as_a_recipe():
    with pytest.raises(ValueError, match="stands for no value"):
        Settings(device_id="c", source={"uri": "x"}, recipes={"None": "a.npz"})


def test_a_clock_that_may_count_milliseconds_needs_its_unit(read):
    rows = "".join(f"{20 * k},{k}\n" for k in range(50))
    with pytest.raises(InputError, match=r"states no unit, and rises by 20 a row.*context\.units\.time"):
        read(f"time,x\n{rows}")
    assert read(f"time,x\n{rows}", units={"time": "ms"})["x"][0][-1] == pytest.approx(0.98)
    assert read(f"time_s,x\n{rows}")["x"][0][-1] == 980


@pytest.mark.parametrize("first", [133_800_000_000_000_000, 638_711_232_000_000_000])
def test_the_clocks_of_windows_and_dot_net(read, first):
    times, _ = read(f"time,x\n{first},1\n{first + 200_000},2\n")["x"]
    assert times == pytest.approx([1_735_526_400, 1_735_526_400.02], abs=1e-4)


def test_twincat_scope_s_export(read):
    head = "Name\tCell 1\nStarttime of export\t133800000000000000\tMontag\n\nName\tLayer\tName\tSpeed\n"
    head += "SymbolComment\t\tSymbolComment\t\nSampleTime[ms]\t20\tSampleTime[ms]\t20\nUnit\t(None)\tUnit\tmm/min\n\n"
    settings = {"columns": {"time": "Name"}, "units": {"time": "ms"}}
    found = read(f"{head}0\t7\t0\t600\n20\t8\t20\t1200\nEOF", **settings)
    assert found == {"layer": ([0, 0.02], [7, 8]), "speed": ([0, 0.02], [10, 20])}
    with pytest.raises(InputError, match="a clock for each column"):
        read(f"{head}0\t7\t0\t600\n20\t8\t10\t1200\nEOF", **settings)


def test_a_name_is_composed(read, caplog):
    assert read("time_s,recipe\n0,Du\u0308se\n")["recipe"][1] == ["Düse"] and not caplog.text
