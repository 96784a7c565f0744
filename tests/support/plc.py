"""A test of the PLC handshake that any link can run.

`plc` is the link's stand-in for the PLC: `plc.read(name)` gives `hold`, `heartbeat` or `state`, and `plc.write(name,
value)` sets `laser_on` or `acknowledge`.
"""

import signal
import time

from tests.support.broker import wait_for


def beats(plc, count):
    """Wait until the heartbeat has changed `count` times."""
    for _ in range(count):
        last = plc.read("heartbeat")
        wait_for(lambda last=last: plc.read("heartbeat") != last)


def pause_acknowledge_and_resume(rig, plc):
    """Take the agent through the handshake, and return the first alarm.

    A fault sets the hold, is acknowledged, and sets it again as it is still there. The hold then survives a kill of the
    agent, and stays clear once the fault is acknowledged and mended.
    """

    def laser(showing):
        was_dark, rig.camera.showing = rig.camera.showing == "dark", showing
        if was_dark and showing != "dark":  # Let the dark frames pass: with the laser on they are a fault.
            frames = rig.live()["frames"]
            rig.until(lambda: rig.live()["frames"] > frames + 15)
        plc.write("laser_on", showing != "dark")

    def acknowledge():
        plc.write("acknowledge", True)
        rig.until(lambda: not plc.read("hold"))
        plc.write("acknowledge", False)

    def pause():
        rig.until(lambda: plc.read("hold"))
        laser("dark")
        beats(plc, 2)

    rig.start(context_timeout_s=600)
    beats(plc, 2)
    laser("good")
    rig.until(lambda: plc.read("state") == "watching")
    beats(plc, 3)
    assert not plc.read("hold")
    laser("faulty")
    alarm = rig.event("process raised")
    pause()

    acknowledge()
    assert rig.event("process cleared")["cause"] == "acknowledged"
    laser("faulty")
    rig.event("process raised", 2)
    pause()

    rig.stop(signal.SIGKILL)
    time.sleep(0.3)  # For a heartbeat that is on its way.
    rig.start()
    beats(plc, 2)
    laser("dark")
    assert plc.read("hold")
    acknowledge()
    laser("good")
    rig.until(lambda: plc.read("state") == "watching")
    beats(plc, 3)
    assert not plc.read("hold")
    return alarm
