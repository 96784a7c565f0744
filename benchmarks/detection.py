"""Compare the default model with the paper's models and the baselines, and print docs/comparison.md's tables.

Example:
  python benchmarks/detection.py --quick --cases lded welds --methods default area-band
"""

import argparse
import logging
import math
import os
import sys
import time
from dataclasses import replace
from pathlib import Path

import cv2
from comparison import footage, lded, paper, parts, real_lded, reliability
from comparison.bench import FULL, METHODS, QUICK, Bench
from threadpoolctl import threadpool_limits

CASES = {
    "thin-wall": real_lded.thin_wall,
    "in718": real_lded.in718,
    "dim-weld": real_lded.dim_weld,
    "parts": parts.with_log,
    "no-log": parts.no_log,
    "harder": parts.harder,
    "ablation": parts.ablation,
    "lded": lded.builds,
    "probability": reliability.probability,
    "welds": footage.welds,
    "paper": paper.experiments,
    "street": footage.street,
    "foliage": footage.foliage,
    "drift": footage.drift,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES), metavar="CASE", help=", ".join(CASES))
    parser.add_argument(
        "--methods", nargs="+", choices=METHODS, default=METHODS, metavar="METHOD", help=", ".join(METHODS)
    )
    parser.add_argument("--quick", action="store_true", help="few seeds, little footage, two of the welds")
    parser.add_argument("--hours", type=float, help=f"good LDED hours for the default model ({FULL.hours:g})")
    parser.add_argument("--seed", type=int, default=600_000, help="the first seed; tune only below this default")
    parser.add_argument(
        "--data", type=Path, default=os.environ.get("BLAST_TEST_DATA"), help="real recordings (BLAST_TEST_DATA)"
    )
    options = parser.parse_args()
    scale = QUICK if options.quick else FULL
    if options.hours is not None:
        if not 0 < options.hours < math.inf:
            parser.error("--hours must be above 0")
        scale = replace(scale, hours=options.hours, shared_hours=min(scale.shared_hours, options.hours))
    if options.seed < 0:
        parser.error("--seed must not be negative")

    logging.basicConfig(level=logging.WARNING)
    bench = Bench(scale, [name for name in METHODS if name in options.methods], options.seed, options.data)
    cv2.setNumThreads(1)
    with threadpool_limits(1):
        for name, case in CASES.items():
            if name in options.cases:
                started = time.process_time()
                case(bench)
                print(f"{name}: {time.process_time() - started:.0f} s of processor time", file=sys.stderr)
    print(f"Scale: {'quick' if options.quick else 'full'}. Seeds from {options.seed}.\n\n{bench.page}")


if __name__ == "__main__":
    main()
