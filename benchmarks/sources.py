"""How reading scales with a recording's length, what capture costs, and how soon a dead camera is reported.

python -m benchmarks.sources [scaling] [capture] [rtsp]
"""

import json
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import closing
from datetime import datetime
from pathlib import Path

import numpy as np
import psutil

from blast_agent.sources import SourceSettings
from blast_agent.sources.capture import Capture
from tests.service.rig import Rig
from tests.sources.devices import RtspServer
from tests.sources.samples import make, pool

KINDS = ["a.npy", "a.npz", "a.h5", "chunked.h5", "a.mat", "cells.mat", "a.tif", "a.mkv", "a.seq"]
KINDS += ["frames.csv", "a.blast", "png", "dat"]
# The short recording is read first, so that importing libraries is not timed.
READ = """
import json, re, sys, time
from blast_agent.sources import open_source
for uri in sys.argv[1:]:
    began = time.process_time()
    with open_source(uri) as source:
        count = sum(1 for _ in source)
peak = re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]
print(json.dumps([count, time.process_time() - began, int(peak) / 1024]))
"""


def scaling(folder: Path) -> None:
    print("| 64×64, 16-bit | CPU s, 500 frames | 5,000 | ratio | peak MB, 500 | 5,000 |\n" + "|---" * 6 + "|")
    for kind in KINDS:
        uris, results = [], []
        for count in (500, 5000):
            (folder / str(count)).mkdir()
            uris.append(make(folder / str(count), kind, pool(count, (64, 64))))
            warm_up = f"{uris[0]}#frames=0:2"
            results.append(json.loads(subprocess.check_output([sys.executable, "-c", READ, warm_up, uris[-1]])))
            assert results[-1][0] == count
        (_, short_s, short_mb), (_, long_s, long_mb) = results
        row = f"{short_s:.3f} | {long_s:.3f} | {long_s / short_s:.1f} | {short_mb:.0f} | {long_mb:.0f}"
        print(f"| {kind} | {row} |", flush=True)
        for count in (500, 5000):
            shutil.rmtree(folder / str(count))


def capture(folder: Path) -> None:
    print("| Capture, 16-bit | read a second | dropped | lag p99, ms | agent µs a frame | reader PSS, MB |")
    print("|---" * 6 + "|")
    for shape, fps, work_s in (((64, 64), 1000, 0), ((1024, 1280), 60, 0), ((64, 64), 1000, 0.01)):
        np.save(folder / "a.npy", pool(max(fps // 5, 10), shape))
        with Capture(SourceSettings(uri=str(folder / "a.npy"), loop=True), fps) as camera:
            camera.read(30)
            lags, began, cpu = [], time.monotonic(), time.process_time()
            while time.monotonic() - began < 5:
                if camera.read(1):
                    lags.append(time.monotonic() - camera.captured)
                if work_s:
                    time.sleep(work_s)
            cost = (time.process_time() - cpu) / (len(lags) + camera.dropped)
            memory = psutil.Process().children()[0].memory_full_info().pss / 2**20
            name = f"{shape[0]}×{shape[1]} at {fps}" + (", slow detector" if work_s else "")
            row = f"{len(lags) / 5:.0f} | {camera.dropped} | {np.quantile(lags, 0.99) * 1e3:.1f}"
            print(f"| {name} | {row} | {cost * 1e6:.0f} | {memory:.0f} |", flush=True)


def rtsp(folder: Path) -> None:
    print("| RTSP server | blind after, s | watching after its return, s |\n|---|---|---|")
    with closing(Rig(folder)) as rig, closing(RtspServer(folder)) as server:
        server.start()
        rig.start(source={"uri": server.url}, blind_after_s=None)
        rig.until(lambda: rig.live()["frames"] > 25 and rig.live()["state"] != "blind")
        for name, fail, mend in [("frozen", server.freeze, server.thaw), ("killed", server.close, server.start)] * 2:
            count, delays = rig.edges.count("blind raised") + 1, []
            for act, edge in ((fail, "blind raised"), (mend, "blind cleared")):
                act()
                acted = time.time()
                delays.append(datetime.fromisoformat(rig.event(edge, count)["time"]).timestamp() - acted)
                time.sleep(3)
            print(f"| {name} | {delays[0]:.1f} | {delays[1]:.1f} |", flush=True)
        rig.stop()
        rig.process = None


if __name__ == "__main__":
    for part in sys.argv[1:] or ["scaling", "capture", "rtsp"]:
        with tempfile.TemporaryDirectory() as scratch:
            {"scaling": scaling, "capture": capture, "rtsp": rtsp}[part](Path(scratch))
        print()
