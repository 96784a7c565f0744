"""Builds with footage, through the real watch, store and footage writer, in less time than they take."""

from contextlib import closing

from blast_agent.learning.recordings import Shot
from blast_agent.sources import Frame
from blast_agent.store.footage import FootageWriter
from blast_agent.store.reader import footage_folder


def film(script, name, shots, alarms=(), recipe="wall"):
    """Add a build to a `Script`, and return its alarms.

    `shots` are `Shot`s or pictures. Each of `alarms` is the index of its change, of its raising and of its clearing.
    """
    frames, events = [], []
    for index, shot in enumerate(shots):
        pixels, told = (shot.pixels, shot.context or {}) if isinstance(shot, Shot) else (shot, {})
        labels = {"build": name, "recipe": told.get("recipe", recipe)}
        script.run(1 / script.fps, **labels)
        frames.append(Frame(script.number, script.number / script.fps, pixels, {**told, **labels}))
        for change, raising, clearing in alarms:
            if index == raising:
                events.append(script.raise_(frames_ago=raising - change))
            elif index == clearing:
                script.clear(events[-1])
    build, state = script.watch.builds.current, script.folder
    with closing(FootageWriter(state, None)) as writer:
        writer.write(footage_folder(state, build.key, build.start), frames)
    script.run(1, "idle", build=None)
    return events
