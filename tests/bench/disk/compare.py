"""Measures Pangolin on a disk, beside RocksDB, LMDB, Redis and release 0.2.0, and prints a report.

It needs two idle cores, an idle disk with 10 GB free, and about fifteen minutes.
"""

import argparse
import contextlib
import functools
import os
import shutil
import subprocess
import sys
from pathlib import Path

import harness
from harness import ROOT, BenchError, Samples

try:
    from parts import PARTS
    from servers import Rig
    from verdict import write_report
except ModuleNotFoundError as missing:
    sys.exit(f"run: {missing}. As root, run: apt-get install python3-grpcio python3-matplotlib")

PEERS = {"redis-server": "redis-server", "redis-benchmark": "redis-tools", "fio": "fio"}


def check_machine(disk: Path) -> None:
    if absent := [package for program, package in PEERS.items() if not shutil.which(program)]:
        raise BenchError(f"a peer is missing. As root, run: apt-get install {' '.join(absent)}")
    if len(os.sched_getaffinity(0)) < 2:
        raise BenchError("the server and the load need a core each, and there is only one")
    if harness.file_system(disk) in ("tmpfs", "ramfs"):
        raise BenchError(f"{disk} is in memory: give --disk a directory on a disk")


def measure(part: str, rig: Rig) -> Samples:
    with contextlib.ExitStack() as stack:
        stack.callback(os.sched_setaffinity, 0, os.sched_getaffinity(0))
        yield from PARTS[part](stack, rig)


def main() -> None:
    parser = argparse.ArgumentParser(prog="tests/bench/disk/run", description=__doc__)
    parser.add_argument("--disk", dest="directory", type=Path, default=Path("/var/tmp"),
                        help="on the disk (/var/tmp)")
    arguments = harness.parse_arguments(parser, PARTS, "disk-results", seconds=6)
    check_machine(arguments.directory)
    if not arguments.no_build:
        subprocess.run([ROOT / "deploy/install-deps", "bench"], check=True)
        if (arguments.build / "CMakeCache.txt").exists():
            harness.output_of("cmake", arguments.build)  # it may not have found the peers before
    programs = harness.build(arguments, "pangolind", "pangolinctl", "pangolin-pool", "disk_bench",
                             "size_bench")
    peer = harness.build_peer(arguments, "pangolind")
    rig = Rig(programs=programs, released_daemon=peer / "bin/pangolind" if peer else None,
              directory=arguments.directory, server_core=max(os.sched_getaffinity(0)),
              keys=arguments.keys, rounds=arguments.rounds, seconds=arguments.seconds)
    for part in arguments.only:
        harness.record(arguments, part, rig.directory, functools.partial(measure, part, rig))
    print(write_report(arguments.out))
    print(f"Wrote {arguments.out / 'report.md'}", file=sys.stderr)


if __name__ == "__main__":
    harness.run(main)
