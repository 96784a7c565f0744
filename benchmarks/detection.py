"""Play simulated worlds, real footage, ordinary scenes and the paper's changes to each method, and print the tables.

Examples:
  python benchmarks/detection.py --quick --data FOLDER
  python benchmarks/detection.py --report --data FOLDER
  python benchmarks/detection.py --cases lded welds --methods default patch-cusum
"""

import argparse
import logging
import math
import os
import sys
import time
import traceback
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

import cv2
from comparison import footage, lded, logs, paper, parts, real_lded, real_no_bundle, seeds, worlds
from comparison.bench import FULL, METHODS, QUICK, Bench
from comparison.cache import Cache
from comparison.page import DEFAULT, Page
from threadpoolctl import threadpool_limits

Case = Callable[[Bench], None]

OTHER_FOOTAGE: dict[str, Case] = {
    "welds": footage.welds,
    "thin-wall": real_lded.thin_wall,
    "in718": real_lded.in718,
    "faint-spots": real_lded.faint_spots,
    "lded-track": real_lded.track,
    "dim-weld": real_lded.dim_weld,
    "no-bundle": real_no_bundle.footage,
    "street": footage.street,
    "foliage": footage.foliage,
    "drift": footage.drift,
    "paper": paper.experiments,
}
PLAIN_CELL: dict[str, Case] = {
    "parts": parts.with_log,
    "no-log": parts.no_log,
    "ablation": parts.ablation,
    "lded": lded.builds,
}
"""Hours in the plain cell, which are played only on request."""
CASES = OTHER_FOOTAGE | PLAIN_CELL | {"logs": logs.worse_logs}


def run(name: str, case: Case, bench: Bench) -> Page:
    started = time.monotonic()
    cv2.setNumThreads(1)
    with threadpool_limits(1):
        case(bench)
    print(f"{name}: {time.monotonic() - started:.0f} s", file=sys.stderr)
    return bench.page


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add, cases = parser.add_argument, ["worlds", *CASES]
    add("--cases", nargs="+", choices=cases, default=["worlds", *OTHER_FOOTAGE], metavar="CASE", help=", ".join(cases))
    add(
        "--methods",
        nargs="+",
        choices=METHODS,
        default=[DEFAULT, "area-band"],
        metavar="METHOD",
        help=", ".join(METHODS),
    )
    add("--quick", action="store_true", help=f"{QUICK.worlds} worlds with fewer builds, and few seeds")
    add("--worlds", type=int, help=f"how many worlds ({FULL.worlds})")
    add("--hours", type=float, help=f"good hours in the plain cell, for the default model ({FULL.hours:g})")
    chosen = parser.add_mutually_exclusive_group().add_argument
    chosen(
        "--seed", type=int, default=0, help=f"the first seed; those below {seeds.FIRST_REPORTING} are for development"
    )
    chosen("--report", dest="seed", action="store_const", const=seeds.reporting(), help="use the reporting seeds")
    add("--data", type=Path, default=os.environ.get("BLAST_TEST_DATA"), help="real recordings (BLAST_TEST_DATA)")
    add("--cache", type=Path, default=Path(__file__).parents[1] / "build", help="where to keep the worlds' footage")
    add("--cache-gb", type=float, default=20, help="how much of it to keep (20)")
    add("--jobs", type=int, default=os.cpu_count(), help="processes; by default one for each core")
    options = parser.parse_args()
    for name in ("worlds", "hours", "jobs"):
        if (value := getattr(options, name)) is not None and not 0 < value < math.inf:
            parser.error(f"--{name} must be above 0")
    if options.seed < 0 or seeds.FIRST_REPORTING - seeds.BLOCK < options.seed < seeds.FIRST_REPORTING:
        parser.error(f"--seed must be from 0 to {seeds.FIRST_REPORTING - seeds.BLOCK}, or a reporting seed")
    return options


def main() -> None:
    options = parse()
    scale = QUICK if options.quick else FULL
    hours = options.hours or scale.hours
    scale = replace(
        scale, worlds=options.worlds or scale.worlds, hours=hours, shared_hours=min(scale.shared_hours, hours)
    )
    logging.basicConfig(level=logging.WARNING)
    methods = [name for name in METHODS if name in options.methods]
    bench = Bench(scale, methods, options.seed, options.data, Cache(options.cache.absolute(), options.cache_gb * 1e9))

    numbers = range(scale.worlds if "worlds" in options.cases else 0)
    jobs = {name: case for name, case in CASES.items() if name in options.cases}
    jobs |= {f"world {options.seed + n}": partial(worlds.world, number=n) for n in numbers}
    page = Page()
    with ProcessPoolExecutor(options.jobs) as pool:  # Each job gets a copy of the bench, with an empty page.
        futures = {name: pool.submit(run, name, case, bench) for name, case in jobs.items()}
    failed = [name for name, future in futures.items() if future.exception()]
    for name, future in futures.items():
        if name in failed:
            traceback.print_exception(future.exception())
        else:
            page.extend(future.result())
    print(f"Scale: {'quick' if options.quick else 'full'}. Seeds from {options.seed}: {seeds.role(options.seed)}.")
    print(f"\n{page}")
    if failed:
        sys.exit(f"error: the tables lack these, which failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
