"""Measures pangolind beside release 0.2.0, Redis, etcd and a gRPC server that does nothing.

Prints a report, and writes it with its plot. It needs two idle cores and about eight minutes.
"""

import argparse
import contextlib
import functools
import os
import shutil
import sys

import harness
from harness import BenchError, Samples

try:
    from parts import PARTS
    from servers import Rig
    from verdict import write_report
except ModuleNotFoundError as missing:
    sys.exit(f"run: {missing}. As root, run: apt-get install python3-grpcio python3-matplotlib")

PEERS = {"redis-server": "redis-server", "redis-benchmark": "redis-tools", "etcd": "etcd-server"}
PARTS_WITH_PEERS = {"pipeline", "unary", "watch"}
PARTS_WITH_RELEASE = {"pipeline", "unary", "patterns", "scale"}


def check_machine(parts: list[str]) -> None:
    absent = [package for program, package in PEERS.items() if not shutil.which(program)]
    if absent and PARTS_WITH_PEERS.intersection(parts):
        raise BenchError(f"a peer is missing. As root, run: apt-get install {' '.join(absent)}")
    if len(os.sched_getaffinity(0)) < 2:
        raise BenchError("the server and the load need a core each, and there is only one")


def measure(part: str, rig: Rig) -> Samples:
    with contextlib.ExitStack() as stack:
        yield from PARTS[part](stack, rig)


def main() -> None:
    parser = argparse.ArgumentParser(prog="tests/bench/server/run", description=__doc__)
    arguments = harness.parse_arguments(parser, PARTS, "server-results", seconds=1)
    check_machine(arguments.only)
    programs = harness.build(arguments, "pangolind", "pangolinctl", "idle_server", "etcd_bench",
                             "insert_bench", "watch_bench")
    peer = (harness.build_peer(arguments, "pangolind")
            if PARTS_WITH_RELEASE.intersection(arguments.only) else None)
    # The load generators inherit this process's core. Linux numbers the two threads of a core side
    # by side or half the list apart, so the ends of the list are different cores if any are.
    cores = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, {cores[0]})
    rig = Rig(programs=programs, released_daemon=peer / "bin/pangolind" if peer else None,
              directory=arguments.directory, server_core=cores[-1], keys=arguments.keys,
              rounds=arguments.rounds, seconds=arguments.seconds)
    for part in arguments.only:
        harness.record(arguments, part, rig.directory, functools.partial(measure, part, rig))
    print(write_report(arguments.out))
    print(f"Wrote {arguments.out / 'report.md'}", file=sys.stderr)


if __name__ == "__main__":
    harness.run(main)
