"""A controller that doubts its values, is slow, or loses its nodes; against node-opcua."""

import gc
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from asyncua import ua

from blast_agent import InputError
from blast_agent.context.live import LiveContext
from blast_agent.context.settings import ContextSettings
from blast_agent.links.opcua import link as link_module
from blast_agent.links.opcua.link import OpcUaLink
from blast_agent.links.opcua.nodes import InputNode, OutputNode
from blast_agent.links.opcua.settings import OpcUaSettings
from blast_agent.links.opcua.survey import check_server
from blast_agent.settings import read_settings
from blast_agent.sources import Frame
from blast_agent.status import HEARTBEATS
from blast_agent.watch.hold import Standing
from tests.opcua.controller import node
from tests.support.broker import wait_for
from tests.support.events import alarm, status

pytestmark = pytest.mark.xdist_group("opcua")
READ = {"laser_on": node("LaserOn"), "power": node("Power"), "build": node("Job"), "acknowledge": node("AckCount")}
CONTEXT = ContextSettings(signals={"powder": node("Powder")})
ALL = {"laser_on": True, "power": 480, "build": "B-1", "powder": 7.5}


@contextmanager
def linked(controller, write=None):
    """A link with the `.commands` that it has heard, and `.now()`, the context of a frame that is captured now."""
    controller.set(LaserOn=True, Power=480, Job="B-1", Powder=7.5, AckCount=7)
    context, commands = LiveContext(), []
    settings = OpcUaSettings(url=controller.url, security="none", read=READ, write=write)
    link = OpcUaLink(
        settings, CONTEXT, context.hear, commands.append, lambda shown: shown.for_the_plant([alarm("test")], 0, None)
    )
    link.commands, link.now = commands, lambda: context.align(Frame(0, 0, np.zeros(1)), time.monotonic()).context
    link.start()
    try:
        yield link
    finally:
        link.stop()


def test_uncertain_values_are_unknown_and_named_and_acknowledge_nothing(controller):
    with linked(controller) as link:
        wait_for(lambda: link.now() == ALL and link.commands)
        controller.set(status="UncertainLastUsableValue", LaserOn=True, Power=480, Job="?", Powder=7.5, AckCount=8)
        wait_for(lambda: link.now() == {"build": "B-1"})
        assert "UncertainLastUsableValue" in link.health().problem
        with pytest.raises(InputError, match=r"read\.power.*Uncertain"):
            check_server(OpcUaSettings(url=controller.url, security="none", read=READ), CONTEXT)
        controller.set(LaserOn=True, Power=480, Job="B-1", Powder=7.5, AckCount=9)
        wait_for(lambda: link.now() == ALL and len(link.commands) == 2)
        controller.set(AckCount=10)
        wait_for(lambda: len(link.commands) == 3)
        assert [(level.value, level.found) for level in link.commands] == [(7, True), (9, True), (10, False)]


def test_values_and_writes_resume_after_a_download(controller, monkeypatch):
    monkeypatch.setattr(link_module, "FIND_S", 0.1)
    with linked(controller, {"test": node("Test")}) as link:
        wait_for(lambda: link.now() == ALL)
        for name in ("Power", "Test"):
            controller.set(remove=name)
        wait_for(
            lambda: link.show(status()) or ("power" not in link.now() and "write.test" in (link.health().problem or ""))
        )
        controller.written.clear()
        controller.set(add="Power", Power=500)
        controller.set(add="Test")
        wait_for(lambda: link.show(status()) or (link.now().get("power") == 500 and controller.written.get("Test")))
        controller.set(remove="Power", add="Power", Power=520)  # Too quickly for the node to be missed.
        wait_for(lambda: link.now().get("power") == 520 and link.health().problem is None)


def test_a_loss_that_two_jobs_notice_at_once_is_told_once_and_with_no_traceback(controller, monkeypatch, caplog):
    async def fail(*_):
        raise ConnectionError("Connection is closed")

    with monkeypatch.context() as patch:
        for job in ("_keep_alive", "_keep_nodes"):
            patch.setattr(OpcUaLink, job, fail)
        link = OpcUaLink(OpcUaSettings(**controller.secure, read={"power": node("Power")}), ContextSettings(), print)
        link.start()
        wait_for(lambda: link.health().problem)
        link.stop()
    gc.collect()
    assert [each.getMessage() for each in caplog.records if each.exc_info] == []


def test_a_new_state_folder_does_not_clear_the_hold_that_the_controller_has(controller):
    controller.set(HoldWord=1)
    wait_for(lambda: controller.written.get("HoldWord") == 1)
    with linked(controller, {"hold": node("HoldWord"), "heartbeat": node("Heartbeat")}) as link:
        before = len(controller.writes)
        wait_for(lambda: link.show(status(hold_is_new=True)) or Standing("the controller") in link.commands)
        wait_for(lambda: link.show(status(hold_is_new=True)) or link.now() == ALL)
        wait_for(lambda: link.show(status(hold=True, heartbeat=77)) or controller.written.get("Heartbeat") == 77)
        assert all(write["value"] for write in controller.writes[before:])
    controller.set(HoldWord=0)


def test_a_frame_waits_for_the_interval_that_was_granted_or_goes_without(controller):
    settings = OpcUaSettings(url=controller.url, security="none", read=READ)
    try:
        controller.set(slowest=200)
        wait_for(lambda: "grants a publishing interval of 200 ms" in check_server(settings, CONTEXT))
        with linked(controller) as link:
            wait_for(lambda: link.now() == ALL)
            began = time.monotonic()
            assert link.now().get("build") and time.monotonic() - began >= 0.2
        controller.set(slowest=700)
        with linked(controller) as link:
            wait_for(lambda: link.now() == {"build": "B-1", "powder": 7.5})
            assert "too slow for laser_on, power" in link.health().problem
        with pytest.raises(InputError, match="publishing interval of 700 ms"):
            check_server(settings, CONTEXT)
    finally:
        controller.set(slowest=50)


@pytest.mark.parametrize("kind", ["Int16", "UInt16", "UInt32"])
def test_the_heartbeat_fits_a_word_whatever_type_the_server_gives_it(kind):
    output = OutputNode("heartbeat", ua.NodeId(), ua.VariantType[kind], False)
    assert [output.request(beat).Value.Value.Value for beat in (HEARTBEATS - 1, 65_536 + 5)] == [32_767, 5]


def test_the_sinumerik_example_takes_its_recipe_from_an_r_parameter():
    settings = read_settings(Path(__file__).parents[2] / "configs" / "sinumerik.yaml")
    assert "/Channel/Parameter/R[" in settings.opcua.read["recipe"].node  # Not progName: each subprogram changes it.
    assert InputNode("recipe", ua.NodeId(1), 1).convert(ua.DataValue(ua.Variant(7.0))) == "7"


def test_a_byte_string_is_utf_8_unless_its_encoding_is_named():
    sent = ua.DataValue(ua.Variant("Стена".encode("cp1251")))
    with pytest.raises(InputError, match="live_encoding"):
        InputNode("recipe", ua.NodeId(1), 1).convert(sent)
    assert InputNode("recipe", ua.NodeId(1), 1, "cp1251").convert(sent) == "Стена"
