"""Measures three nodes on loopback: failover, puts beside three members of etcd, and gets beside a
standalone daemon.

Prints a report. It needs two idle cores and about three minutes.
"""

import argparse
import contextlib
import functools
import os
import shutil
import signal
import sys
from collections.abc import Iterator
from pathlib import Path

import harness
from harness import BenchError, Samples, turns

try:
    from clusters import TRY_SECONDS, Daemon, ThreeEtcds, ThreeNodes
    from figures import Figures
    from report import number, table, verdict_table
    from servers import STREAMS, Rig, Shape
    from targets import Bound, Target
except ModuleNotFoundError as missing:
    sys.exit(f"run: {missing}. As root, run: apt-get install python3-grpcio python3-matplotlib")

MEDIA = ("pmem", "disk")
PUTS = {"Put, 4 streams of 64": STREAMS, "Put, 32 streams of 64": Shape(lanes=32, batch=64)}
GETS = {"Get, 4 streams of 64": STREAMS, "Get, 64 unary calls": Shape(lanes=64, batch=1)}
FAULTS = {"Primary killed": signal.SIGKILL, "Primary paused": signal.SIGSTOP}
CLIENTS = {"stock": "Stock client", "list": "pangolinctl"}


def puts(rig: Rig, nodes: ThreeNodes, etcd: ThreeEtcds) -> Samples:
    leaders = {"cluster": nodes.primary, "etcd": etcd.leader}
    for leader in leaders.values():
        leader().throughput("put", STREAMS, 2 * rig.seconds)  # it pays for the first page faults
    for work, shape in PUTS.items():
        for name, leader in turns(rig.rounds, leaders):
            yield f"{work}/{name}", leader().throughput("put", shape)


def gets(rig: Rig, primary: Daemon, standalone: Daemon) -> Samples:
    servers = {"cluster": primary, "standalone": standalone}
    cores = os.sched_getaffinity(0)
    for server in servers.values():
        server.pin({rig.server_core})
        server.throughput("get", STREAMS, rig.seconds / 2)  # it fills the cache
    os.sched_setaffinity(0, {min(cores)})
    # The two are close, so many short runs tell them apart better than a few long ones.
    for work, shape in GETS.items():
        for name, server in turns(3 * rig.rounds, servers):
            yield f"{work}/{name}", server.throughput("get", shape, rig.seconds / 4)
    os.sched_setaffinity(0, cores)
    primary.pin(cores)


def failovers(rig: Rig, nodes: ThreeNodes) -> Samples:
    for work, fault in turns(rig.rounds, FAULTS):
        for client, seconds in nodes.fail_over(fault).items():
            yield f"{work}/{client}", seconds


def measure(medium: str, rig: Rig) -> Samples:
    with contextlib.ExitStack() as stack:
        etcd = ThreeEtcds(stack, rig)
        nodes = ThreeNodes(stack, rig, medium == "pmem", etcd)
        standalone = Daemon(stack, rig, medium == "pmem")
        standalone.fill()
        for part in (gets(rig, nodes.primary(), standalone), puts(rig, nodes, etcd),
                     failovers(rig, nodes)):
            yield from ((f"{medium} {case}", sample) for case, sample in part)


def targets(figures: Figures, medium: str) -> Iterator[Target]:
    for work in FAULTS:
        seconds = max(figures.median(f"{medium} {work}/{client}") for client in CLIENTS)
        yield f"{work}, the slower client", *(Bound(seconds, most, " s", True) for most in (5, 2))
    for works, peer, limits in ((PUTS, "etcd", (3, 10)), (GETS, "standalone", (0.85, 0.95))):
        for work in works:
            ratio = figures.ratio(f"{medium} {work}", "cluster", peer)
            yield work, *(Bound(ratio, least, f"× {peer}") for least in limits)


def tables(figures: Figures) -> Iterator[str]:
    yield "# A cluster of three beside its peers"
    yield figures.context_table()
    yield ("Medians, and half the range. Keys are 16 B and uniform, values 100 B. For puts, the "
           "three servers and the load share all cores; etcd's leader gets a transaction for each "
           "message of a stream. For gets, the server has one core and the load another, in three "
           "times as many runs, a quarter as long. After a fault, the stock client calls a "
           f"surviving node, with a deadline of {TRY_SECONDS:g} s, until a put is answered; "
           "pangolinctl is started with all three addresses, the failed one first.")
    for medium in figures.contexts:
        yield f"## On {medium}"
        yield verdict_table("Work", targets(figures, medium))
        for works, peer in ((PUTS, "etcd"), (GETS, "standalone")):
            yield table(["Operations a second", "cluster", peer], (
                [work, *(figures.cell(f"{medium} {work}/{name}") for name in ("cluster", peer))]
                for work in works))
        yield table(["Seconds until a put is answered", "Median", "Longest"], (
            [f"{work}: {label}", *(number(figure(f"{medium} {work}/{client}"), 2)
                                   for figure in (figures.median, figures.greatest))]
            for work in FAULTS for client, label in CLIENTS.items()))


def main() -> None:
    parser = argparse.ArgumentParser(prog="tests/bench/cluster/run", description=__doc__)
    parser.add_argument("--pmem", dest="directory", type=Path, default=Path("/dev/shm"),
                        help="for emulated persistent memory (/dev/shm); it needs 3 GB")
    parser.add_argument("--disk", type=Path, default=Path("/var/tmp"),
                        help="on the disk (/var/tmp); it needs as much")
    arguments = harness.parse_arguments(parser, MEDIA, "cluster-results", 1, has_peer=False)
    arguments.keys //= 10  # etcd holds as many, and would take long to store more
    if not shutil.which("etcd"):
        raise BenchError("etcd is missing. As root, run: apt-get install etcd-server")
    if len(os.sched_getaffinity(0)) < 2:
        raise BenchError("the server and the load need a core each, and there is only one")
    if "disk" in arguments.only and harness.file_system(arguments.disk) in ("tmpfs", "ramfs"):
        raise BenchError(f"{arguments.disk} is in memory: give --disk a directory on a disk")
    programs = harness.build(arguments, "pangolind", "pangolinctl", "etcd_bench")
    for medium in arguments.only:
        rig = Rig(programs=programs, released_daemon=None,
                  directory=arguments.disk if medium == "disk" else arguments.directory,
                  server_core=max(os.sched_getaffinity(0)), keys=arguments.keys,
                  rounds=arguments.rounds, seconds=arguments.seconds)
        harness.record(arguments, medium, rig.directory, functools.partial(measure, medium, rig))
    text = "\n\n".join(tables(Figures(arguments.out / "raw", MEDIA))) + "\n"
    (arguments.out / "report.md").write_text(text, encoding="utf-8")
    print(text)
    print(f"Wrote {arguments.out / 'report.md'}", file=sys.stderr)


if __name__ == "__main__":
    harness.run(main)
