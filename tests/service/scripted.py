"""Monitors whose alarms follow a script, by the layer that the machine names. As a program, the agent with them."""

import sys
from dataclasses import replace
from importlib.metadata import entry_points

from blast_agent import Monitor
from blast_agent.events import cleared, raised
from tests.support.commands import ROOT

AGENT = {"program": (sys.executable, "-m", "tests.service.scripted"), "env": {"PYTHONPATH": str(ROOT)}}
"""The arguments of `Rig.start` that run it."""
GOOD, DRIFT, BOTH, REFINED, DROP, TWO_DROPS = range(6)
FAULTS = {
    GOOD: {},
    DRIFT: {"drift": -0.05},
    BOTH: {"drift": -0.05, "drop": -0.09},
    REFINED: {"drift": -0.05, "drop": -0.15},
    DROP: {"drop": -0.09},
    TWO_DROPS: {"drop": -0.09, "second drop": -0.4},
}
FINAL = -0.16
"""The share in every cleared event."""


def power(share):
    return {"quantity": "power", "share": share}


def install(set_attribute=setattr):
    """Script every `Monitor`. Returns the list that gets the name of each call of `release` and `finish`."""
    real_update, alarms, calls = Monitor.update, {}, []

    def end(event, frame, cause):
        return cleared(event, frame, cause) | {"deviation": power(FINAL)}

    def update(self, *arguments, context):
        reading, faults = real_update(self, *arguments, context=context), FAULTS[context.get("layer", GOOD)]
        own, revised = alarms.setdefault(self, {}), []
        events = [end(own.pop(name), reading.frame, "back to good") for name in list(own) if name not in faults]
        for name, share in faults.items() if reading.watched else ():
            if name not in own:
                onset = "gradual" if name == "drift" else "sudden"
                own[name] = raised("process", reading.frame, name, deviation=power(share), onset=onset)
                events.append(own[name])
            elif own[name]["deviation"] != power(share):
                own[name] = own[name] | {"deviation": power(share)}
                revised.append(own[name])
        return replace(reading, events=events, revised=revised, state="alarm" if own else reading.state)

    def ending(name):
        def method(self, cause):
            calls.append(name)
            return [end(event, 0, cause) for event in alarms.pop(self, {}).values()]

        return method

    for name, method in {"update": update, "release": ending("release"), "finish": ending("finish")}.items():
        set_attribute(Monitor, name, method)
    return calls


if __name__ == "__main__":
    install()
    sys.exit(entry_points(group="console_scripts")["blast-agent"].load()())
