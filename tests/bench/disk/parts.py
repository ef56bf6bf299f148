"""The measurements on a disk. Work that takes no turns runs once, as long as all rounds would."""

import json
import os
import subprocess
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from harness import RELEASE, TIMEOUT, Samples, output_of, turns
from servers import ONE_CLIENT, STREAMS, Pangolin, Redis, Rig, both_builds

ENGINES = {"Pangolin": "pangolin", "RocksDB": "rocksdb", "LMDB": "lmdb"}
LATENCY_RATE = 5000
SIZES_GIB = (1, 1024)
# With the keys, this makes a pool of about the size that disk_bench has.
SPARE_KEYS = 1_500_000


def embedded(_: ExitStack, rig: Rig) -> Samples:
    for size, keys in (("small", rig.keys), ("large", 10 * rig.keys)):
        for name, engine in ENGINES.items():
            report = json.loads(output_of(
                rig.programs / "disk_bench", f"--engine={engine}", f"--directory={rig.directory}",
                f"--keys={keys}", f"--seconds={rig.rounds * rig.seconds}"))
            yield from ((f"{size} {figure}/{name}", value) for figure, value in report.items())


def leave_server_core(rig: Rig) -> None:
    """The load generators inherit this process's core."""
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0) - {rig.server_core})})


def server(stack: ExitStack, rig: Rig) -> Samples:
    leave_server_core(rig)
    daemons = both_builds(stack, rig, emulate=False, spare_keys=SPARE_KEYS)
    for daemon in daemons.values():
        daemon.warm()
    redis = Redis(stack, rig)
    for name, one in turns(rig.rounds, {**daemons, "Redis": redis}):
        yield f"one/{name}", one.throughput("put", ONE_CLIENT, rig.seconds)
    ours = daemons["Pangolin"]
    whole_run = rig.rounds * rig.seconds
    # A virtual machine may be stopped for 10 ms at a time if its cores and its disk are all busy.
    for place, cores in (("shared", {rig.server_core}), ("apart", os.sched_getaffinity(0))):
        os.sched_setaffinity(0, cores)
        report = ours.bench(whole_run, "--workload", "a", "--distribution", "uniform", "--unary",
                            "--rate", LATENCY_RATE)
        yield from ((f"{place}/{part}", report[f"{part}_micros"]) for part in ("p50", "p99"))
    # Last, since its checkpoint goes on after it.
    for name, one in (("Redis", redis), ("Pangolin", ours)):
        yield f"streams/{name}", one.throughput("put", STREAMS, whole_run)


def seconds_of(*command: object) -> float:
    started = time.monotonic()
    subprocess.run(list(map(str, command)), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL,
                   timeout=TIMEOUT, check=True)
    return time.monotonic() - started


def restart_cold(daemon: Pangolin) -> None:
    daemon.stop()
    daemon.drop_cache()
    daemon.start()


def random_reads(path: Path, seconds: float) -> float:
    """In the first third of the file, which has been written."""
    report = output_of("fio", "--name=reads", f"--filename={path}", "--readonly", "--rw=randread",
                       "--bs=4k", "--direct=1", "--ioengine=libaio", "--iodepth=64", "--size=33%",
                       f"--runtime={round(1000 * seconds)}ms", "--output-format=json")
    return float(json.loads(report)["jobs"][0]["read"]["iops"])


def cold(stack: ExitStack, rig: Rig) -> Samples:
    flags = ("--scrub-interval", "0")
    daemons = both_builds(stack, rig, emulate=False, keys=10 * rig.keys, flags=flags)
    ours = daemons["Pangolin"]
    cores = os.sched_getaffinity(0)
    leave_server_core(rig)
    # So short that few pages are read twice.
    for name, daemon in turns(rig.rounds, daemons):
        restart_cold(daemon)
        yield f"cold gets/{name}", daemon.throughput("get", STREAMS, rig.seconds / 10)
    if RELEASE in daemons:
        daemons[RELEASE].stop()
    yield "cold gets/fio", random_reads(ours.pool, rig.seconds / 3)

    os.sched_setaffinity(0, cores)
    ours.core = None  # as cat, it may use every core
    for _ in range(min(rig.rounds, 3)):
        for verb in (("scrub",), ("backup", "-")):
            restart_cold(ours)
            yield f"pass/{verb[0]}", seconds_of(*ours.ctl(*verb))
        ours.stop()
        tool = rig.programs / "pangolin-pool"
        for name, command in (("cat", ["cat"]), ("check", [tool, "check"])):
            ours.drop_cache()
            yield f"pass/{name}", seconds_of(*command, ours.pool)


def restart(stack: ExitStack, rig: Rig) -> Samples:
    for size, keys in (("small", rig.keys), ("large", 10 * rig.keys)):
        # Room enough for the longest log in both.
        daemon = Pangolin(stack, rig, emulate=False, keys=keys,
                          spare_keys=3 * SPARE_KEYS if size == "small" else 0)
        daemon.core = None
        for _ in range(min(rig.rounds, 3)):
            restart_cold(daemon)
            daemon.warm()
            _, answered = daemon.crash_and_restart(2 * rig.seconds, daemon.drop_cache)
            yield f"restart/{size}", answered
        daemon.kill()


def size(_: ExitStack, rig: Rig) -> Samples:
    for gib in SIZES_GIB:
        report = json.loads(output_of(rig.programs / "size_bench", f"--directory={rig.directory}",
                                      f"--gib={gib}"))
        yield from ((f"{figure}/{gib}", value) for figure, value in report.items())


PARTS: dict[str, Callable[[ExitStack, Rig], Samples]] = {
    part.__name__: part for part in (embedded, server, cold, restart, size)}
