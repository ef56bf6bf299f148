"""Measures pangolind beside Redis, etcd and a gRPC server that does nothing, on loopback.

Prints a report, and writes it with its plot. It needs two idle cores and about five minutes.
"""

import argparse
import contextlib
import datetime
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from collections import defaultdict
from pathlib import Path

try:
    from parts import PARTS
    from servers import BenchError, Rig, output_of
    from verdict import write_report
except ModuleNotFoundError as missing:
    sys.exit(f"run: {missing}. As root, run: apt-get install python3-grpcio python3-matplotlib")

ROOT = Path(__file__).resolve().parents[3]
PEERS = {"redis-server": "redis-server", "redis-benchmark": "redis-tools", "etcd": "etcd-server"}
PARTS_WITH_PEERS = {"pipeline", "unary", "disk"}


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="tests/bench/server/run", description=__doc__)
    parser.add_argument("--pmem", type=Path, default=Path("/dev/shm"), metavar="DIRECTORY",
                        help="for emulated persistent memory (/dev/shm); it needs 5 GB")
    parser.add_argument("--disk", type=Path, default=Path("/var/tmp"), metavar="DIRECTORY",
                        help="on an ordinary disk (/var/tmp); it needs 2 GB")
    parser.add_argument("--quick", action="store_true",
                        help="few keys and one short run, to see that it works")
    parser.add_argument("--only", action="append", choices=PARTS, metavar="PART",
                        help=f"one of {', '.join(PARTS)}; may be repeated. The report keeps the "
                             "last results of the others")
    parser.add_argument("--rounds", type=int, metavar="N", help="runs in a median (5)")
    parser.add_argument("--seconds", type=float, metavar="S", help="the length of a run (1)")
    parser.add_argument("--build", type=Path, default=ROOT / "build-bench", metavar="FOLDER",
                        help="the build folder (build-bench)")
    parser.add_argument("--no-build", action="store_true", help="use its programs as they are")
    parser.add_argument("--out", type=Path, metavar="FOLDER",
                        help="for the report and samples (server-results in the build folder)")
    arguments = parser.parse_args()
    if arguments.rounds is None:
        arguments.rounds = 1 if arguments.quick else 5
    if arguments.seconds is None:
        arguments.seconds = 0.2 if arguments.quick else 1.0
    if not (1 <= arguments.rounds <= 100 and 0.05 <= arguments.seconds <= 60):
        parser.error("--rounds is from 1 to 100, and --seconds from 0.05 to 60")
    for directory in (arguments.pmem, arguments.disk):
        if not directory.is_dir():
            parser.error(f"{directory} is not a directory")
    return arguments


def file_system(directory: Path) -> str:
    return output_of("findmnt", "--noheadings", "--output", "FSTYPE", "--target",
                     directory).split()[-1]


def check_machine(parts: list[str], disk: Path) -> None:
    absent = [package for program, package in PEERS.items() if not shutil.which(program)]
    if absent and PARTS_WITH_PEERS.intersection(parts):
        raise BenchError(f"a peer is missing. As root, run: apt-get install {' '.join(absent)}")
    if len(os.sched_getaffinity(0)) < 2:
        raise BenchError("the server and the load need a core each, and there is only one")
    if "disk" in parts and file_system(disk) in ("tmpfs", "ramfs"):
        raise BenchError(f"{disk} is in memory: give --disk a directory on a disk")


def build(folder: Path) -> None:
    commands: list[list[str | Path]] = [] if (folder / "CMakeCache.txt").exists() else [
        [ROOT / "deploy/install-deps", "tests"],
        ["cmake", "-S", ROOT, "-B", folder, "-G", "Ninja", "-DCMAKE_BUILD_TYPE=Release"]]
    commands.append(["cmake", "--build", folder, "--target", "pangolind", "pangolinctl",
                     "idle_server", "etcd_bench"])
    for command in commands:
        subprocess.run(command, stdout=sys.stderr, check=True)


def measure(part: str, rig: Rig, folder: Path) -> None:
    started = time.monotonic()
    samples: dict[str, list[float]] = defaultdict(list)
    with contextlib.ExitStack() as stack:
        for case, sample in PARTS[part](stack, rig):
            samples[case].append(sample)
    cpu = Path("/proc/cpuinfo").read_text().partition("model name\t: ")[2].partition("\n")[0]
    context = {"Medium": file_system(rig.disk if part == "disk" else rig.pmem), "CPU": cpu,
               "Keys": f"{rig.keys:,}", "Runs in a median": f"{rig.rounds} of {rig.seconds:g} s",
               "Date": datetime.date.today().isoformat()}
    folder.mkdir(parents=True, exist_ok=True)
    (folder / f"{part}.json").write_text(json.dumps({"context": context, "samples": samples}))
    print(f"{part}: {time.monotonic() - started:.0f} s", file=sys.stderr)


def main() -> None:
    arguments = parse_arguments()
    parts = arguments.only or list(PARTS)
    out = arguments.out or arguments.build / "server-results"
    check_machine(parts, arguments.disk)
    if not arguments.no_build:
        build(arguments.build)
    # The load generators inherit this process's core. Linux numbers the two threads of a core side
    # by side or half the list apart, so the ends of the list are different cores if any are.
    cores = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, {cores[0]})
    rig = Rig(programs=arguments.build.resolve() / "bin", pmem=arguments.pmem, disk=arguments.disk,
              server_core=cores[-1], keys=10_000 if arguments.quick else 1_000_000,
              rounds=arguments.rounds, seconds=arguments.seconds)
    for part in parts:
        measure(part, rig, out / "raw")
    print(write_report(out))
    print(f"Wrote {out / 'report.md'}", file=sys.stderr)


if __name__ == "__main__":
    # Unwinding is what stops the servers and removes their files.
    for stop in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(stop, lambda number, _: sys.exit(128 + number))
    try:
        main()
    except (BenchError, OSError, subprocess.SubprocessError) as error:
        sys.exit(f"run: {error}")
