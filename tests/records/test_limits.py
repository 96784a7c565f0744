"""The gauge, and fixed limits beside the model."""

import numpy as np
import pytest

from blast_agent import Monitor
from blast_agent.checks import Checks
from blast_agent.errors import InputError
from blast_agent.pool.gauge import gauge
from blast_agent.pool.settings import LimitSettings, PoolSettings
from blast_agent.settings import Settings, read_settings
from blast_agent.sources import Frame
from blast_agent.watch.builds import Past
from blast_agent.watch.limits import LimitCheck
from blast_agent.watch.supervisor import Supervisor
from blast_agent.watch.watch import Watch
from tests.support.bundles import scene, small_bundle


def ellipse(width, length, angle=0.0, shape=(64, 64), seed=0):
    y, x = np.indices(shape) - np.reshape(shape, (2, 1, 1)) / 2
    along, across = x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle)
    inside = (2 * along / length) ** 2 + (2 * across / width) ** 2 < 1
    return (np.random.default_rng(seed).normal(300, 5, shape) + 1500 * inside).astype(np.uint16)


@pytest.mark.parametrize(("shape", "size"), [((64, 64), 1), ((480, 640), 8)])
@pytest.mark.parametrize("angle", [0, 0.6, 1.57])
@pytest.mark.parametrize("level", [None, 1000])
def test_the_gauge_finds_the_size_of_a_pool_whichever_way_it_points(shape, size, angle, level):
    pixels = ellipse(20 * size, 34 * size, angle, shape)
    pixels[0, 0] = 65535

    found = gauge(pixels, level, None)

    expected = 20 * size, 34 * size, np.pi * 170 * size**2, 1815
    assert (found["width"], found["length"], found["area"], found["peak"]) == pytest.approx(expected, rel=0.03)


def test_a_dark_picture_is_a_pause_unless_the_laser_is_said_to_be_on():
    dark = np.random.default_rng(0).normal(300, 5, (64, 64))

    assert gauge(dark, None, None) is gauge(dark, 1000, None) is gauge(ellipse(20, 30), None, False) is None
    assert gauge(dark * np.nan, None, True) is None
    assert gauge(dark, None, True)["width"] == 0


def watch(tmp_path, pictures, limits, recipe=None, level=None):
    """The process events, for pictures at 50 frames/s. No bundle is named for the recipe "new"."""
    monitor = Monitor.load(small_bundle(tmp_path / "bundle.npz", clear_s=0.1))
    check = LimitCheck(PoolSettings(pixel_mm=0.1, level=level), LimitSettings.model_validate(limits))
    supervisor, events = Supervisor({None: monitor, "known": monitor}, limits=check), []
    for number, pixels in enumerate(pictures):
        events += supervisor.see(
            Frame(number, number / 50, pixels, {"recipe": recipe, "x": number / 5, "y": 0, "z": 0}), number / 50
        )
    return [event for event in events if event["kind"] == "process"]


def widths(*runs):
    each = [width for width, count in runs for _ in range(count)]
    return [ellipse(width or 1e-9, 18 if width else 1e-9, shape=(24, 32), seed=n) for n, width in enumerate(each)]


WIDTH = {"width_mm": {"min": 1.1, "max": 1.7}, "hold_s": 0.5}


def test_limits_alarm_for_a_recipe_that_has_no_bundle(tmp_path):
    raised, cleared = watch(tmp_path, widths((14, 50), (8, 60), (14, 60)), WIDTH, "new")

    assert (raised["change_frame"], raised["frame"], cleared["frame"]) == pytest.approx((50, 74, 134), abs=1)
    assert raised["cause"].startswith("pool width 0.") and "below its fixed limit of 1.1 mm" in raised["cause"]
    assert (raised["position"], raised["bundle_id"], cleared["id"]) == ([10, 0, 0], None, raised["id"])


def test_dips_and_pauses_do_not_alarm_and_flicker_does_not_hide_a_fault(tmp_path):
    assert watch(tmp_path, widths(*[(14, 30), (8, 10), (0, 50), (8, 10)] * 3), WIDTH, "new") == []
    assert len(watch(tmp_path, widths((14, 20), *[(8, 10), (14, 1)] * 5), WIDTH, "new")) == 1


def test_a_recipes_own_limits_replace_the_common_ones(tmp_path):
    limits = WIDTH | {"recipes": {"new": {"peak": {"max": 1000}, "hold_s": 0.1}}}

    (raised,) = watch(tmp_path, widths((8, 50)), limits, "new")
    assert "peak" in raised["cause"] and "above" in raised["cause"]


@pytest.mark.parametrize("level", [None, 1100])
def test_a_limit_alarms_where_the_model_is_content(tmp_path, level):
    (raised,) = watch(tmp_path, scene(60), {"area_px": {"max": 40}, "hold_s": 0.5}, level=level)

    assert float(raised["cause"].split()[2]) == pytest.approx(np.pi * 0.04 * -np.log(0.6) * 24 * 32, rel=0.1)


@pytest.mark.parametrize("hold_s", [0.05, 1])
def test_a_fault_that_both_see_is_one_incident(tmp_path, hold_s):
    frames = scene(300, faults=[(50, 150)])
    frames[50:150] += 300

    events = watch(tmp_path, frames, {"peak": {"max": 1650}, "hold_s": hold_s})

    assert [event["event"] for event in events] == ["raised", "cleared"]
    assert events[1]["frame"] >= 149 + 50 * hold_s and events[0]["id"] == events[1]["id"]


@pytest.mark.parametrize(
    ("section", "message"),
    [
        ("limits: {width_mm: {min: 1}}", "pool.pixel_mm"),
        ("limits: {recipes: {wall: {area_mm2: {min: 1}}}}", "pool.pixel_mm"),
        ("limits: {peak: {min: 2, max: 1}}", "must be below"),
        ("limits: {peak: {}}", "`min`, `max` or both"),
        ("limits: {width: {min: 1}}", "width_"),
    ],
)
def test_limits_that_cannot_work_are_refused(tmp_path, section, message):
    (path := tmp_path / "agent.yaml").write_text(f"device_id: a\nbundle: a.npz\nsource: {{uri: a.npy}}\n{section}")

    with pytest.raises(InputError, match=message):
        read_settings(path)


def test_recipes_that_take_turns_each_gather_their_own_time():
    limits = {"recipes": {"7.0": {"peak": {"max": 1000}, "hold_s": 1}, "infill": {"peak": {"max": 5000}}}}
    supervisor = Supervisor({}, limits=LimitCheck(limits=LimitSettings.model_validate(limits)))

    events = []
    for number, pixels in enumerate(widths((14, 200))):
        frame = Frame(number, number / 50, pixels, {"recipe": ("7", "infill")[number // 20 % 2]})
        events += [event for event in supervisor.see(frame, frame.time_s) if event["kind"] == "process"]

    assert [(event["event"], event["frame"]) for event in events] == [("raised", pytest.approx(90, abs=1))]


def limited(limits, *runs, monitors=None):
    """The process events, as edge, cause and second, for runs of a count, a pool's width and height, and a context."""
    check = LimitCheck(PoolSettings(pixel_mm=0.1), LimitSettings.model_validate(limits))
    watch, found = Watch(Supervisor(monitors or {}, limits=check), dict, Past(), 0, 0, fps=50, pause_s=600), []
    shown = [(width, height, context) for count, width, height, context in runs for _ in range(count)]
    for number, (width, height, context) in enumerate(shown, 1):
        pixels = 300 + height * (ellipse(width, 18, shape=(24, 32), seed=number) - 300.0)
        placed = watch.see(Frame(number, number / 50, pixels, context), number / 50)
        found += [(e["event"], e["cause"], number / 50) for e, *_ in placed if e["kind"] == "process"]
    return found


def test_a_recipe_is_matched_in_any_case_and_check_says_what_is_in_force(tmp_path):
    limits = {"recipes": {"contour": WIDTH}}
    assert [edge for edge, *_ in limited(limits, (50, 8, 1, {"recipe": "Contour"}))] == ["raised"]

    settings = Settings(device_id="a", source={"uri": "a"}, pool={"pixel_mm": 0.1}, limits=limits)
    (text,) = (text for part, _, text in Checks(settings, files_only=True) if part == "limits")
    assert text.startswith('For "contour", width_mm, held for 0.5 s; for any other recipe, none.')


@pytest.mark.parametrize(("own", "raised_at"), [({"hold_s": 1}, [1]), ({}, [])])
def test_a_recipe_that_sets_only_its_time_keeps_the_general_limits_and_an_empty_one_has_none(own, raised_at):
    found = limited(WIDTH | {"recipes": {"contour": own}}, (75, 8, 1, {"recipe": "contour"}))
    assert [at for *_, at in found] == pytest.approx(raised_at, abs=0.05)


def test_the_glow_in_a_pause_does_not_end_a_breach():
    found = limited(WIDTH, (25, 14, 1, {}), (50, 8, 1, {}), (150, 14, 0.3, {}), (25, 8, 1, {}), (50, 14, 1, {}))
    assert [at for *_, at in found] == pytest.approx([1, 5.5], abs=0.05)


def test_a_change_of_recipe_does_not_end_a_breach(tmp_path):
    monitors = {recipe: Monitor.load(small_bundle(tmp_path / "bundle.npz")) for recipe in ("other", None)}
    found = limited(WIDTH, (50, 8, 1, {"recipe": "new"}), (50, 8, 1, {"recipe": "other"}), monitors=monitors)
    assert [edge for edge, *_ in found] == ["raised"]


@pytest.mark.parametrize(("width", "later"), [(8, [("raised", pytest.approx(3.5, abs=0.05))]), (14, [])])
def test_a_breach_ends_with_its_build_and_comes_back_in_the_next_only_if_it_goes_on(width, later):
    found = limited(WIDTH | {"hold_s": 2}, (150, 8, 1, {"build": "A"}), (50, width, 1, {"build": "B"}))
    assert found[1][:2] == ("cleared", "the build ended") and [(edge, at) for edge, _, at in found[2:]] == later


@pytest.mark.parametrize("recipe", ["contour", "infill", "cap"])
def test_a_breach_that_goes_on_comes_back_at_once_whichever_recipe_the_next_build_has(recipe):
    limits = {"recipes": dict.fromkeys(("contour", "infill", "cap"), WIDTH | {"hold_s": 2})}
    first = [(count, 8, 1, {"build": "A", "recipe": name}) for count, name in ((125, "contour"), (25, "infill"))]
    found = limited(limits, *first, (50, 8, 1, {"build": "B", "recipe": recipe}))
    assert [(edge, at) for edge, _, at in found[2:]] == [("raised", pytest.approx(3.5, abs=0.05))]
