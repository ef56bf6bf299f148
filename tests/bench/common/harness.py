"""What the drivers of the benchmarks share: options, builds and rounds."""

import argparse
import datetime
import json
import signal
import subprocess
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path
from typing import TypeVar

ROOT = Path(__file__).resolve().parents[3]
RELEASE = "0.2.0"
TIMEOUT = 300  # seconds; only a hang should reach it

# "WORK/WHO", and one sample of it.
Samples = Iterator[tuple[str, float]]
Contestant = TypeVar("Contestant")


class BenchError(Exception):
    """Something that makes the figures worthless."""


def add_peer_arguments(parser: argparse.ArgumentParser) -> None:
    peer = parser.add_mutually_exclusive_group()
    peer.add_argument("--peer-build", type=Path, metavar="FOLDER",
                      help=f"a build folder of release {RELEASE}, which is only read. By default "
                           f"one is made from the git history, and kept in build-{RELEASE}")
    peer.add_argument("--no-peer", action="store_true", help=f"leave release {RELEASE} out")


def parse_arguments(parser: argparse.ArgumentParser, parts: Collection[str], results: str,
                    seconds: float, has_peer: bool = True) -> argparse.Namespace:
    """Adds the options that all drivers have, and one for the pools' directory unless there is
    one. `results` and `seconds` are defaults; `has_peer` is whether the release takes part."""
    if parser.get_default("directory") is None:
        parser.add_argument("--pmem", dest="directory", type=Path, default=Path("/dev/shm"),
                            help="for emulated persistent memory (/dev/shm); it needs 9 GB")
    parser.add_argument("--quick", action="store_true",
                        help="few keys and one short run, to see that it works")
    parser.add_argument("--only", action="append", choices=parts, metavar="PART",
                        help=f"one of {', '.join(parts)}; may be repeated. The report keeps the "
                             "last results of the others")
    parser.add_argument("--rounds", type=int, metavar="N", help="runs in a median (5)")
    parser.add_argument("--seconds", type=float, metavar="S",
                        help=f"the length of a run ({seconds:g})")
    parser.add_argument("--build", type=Path, default=ROOT / "build-bench", metavar="FOLDER",
                        help="the build folder (build-bench)")
    parser.add_argument("--no-build", action="store_true", help="use its programs as they are")
    if has_peer:
        add_peer_arguments(parser)
    parser.add_argument("--out", type=Path, metavar="FOLDER",
                        help=f"for the report and samples ({results} in the build folder)")
    arguments = parser.parse_args()
    arguments.only = arguments.only or list(parts)
    arguments.out = arguments.out or arguments.build / results
    arguments.keys = 10_000 if arguments.quick else 1_000_000
    if arguments.rounds is None:
        arguments.rounds = 1 if arguments.quick else 5
    if arguments.seconds is None:
        arguments.seconds = max(seconds / 5, 0.05) if arguments.quick else seconds
    if not (1 <= arguments.rounds <= 100 and 0.05 <= arguments.seconds <= 60):
        parser.error("--rounds is from 1 to 100, and --seconds from 0.05 to 60")
    if not arguments.directory.is_dir():
        parser.error(f"{arguments.directory} is not a directory")
    if has_peer and arguments.peer_build and not (arguments.peer_build / "CMakeCache.txt").exists():
        parser.error(f"{arguments.peer_build} is no build folder: it has no CMakeCache.txt")
    return arguments


def output_of(*command: object) -> str:
    words = list(map(str, command))
    result = subprocess.run(words, capture_output=True, text=True, timeout=TIMEOUT, check=False)
    if result.returncode != 0:
        raise BenchError(f"{' '.join(words)} exited with {result.returncode}: {result.stderr}")
    return result.stdout


def file_system(directory: Path) -> str:
    return output_of("findmnt", "--noheadings", "--output", "FSTYPE", "--target",
                     directory).split()[-1]


def build(arguments: argparse.Namespace, *targets: str) -> Path:
    """Returns the folder of the programs."""
    folder: Path = arguments.build.resolve()
    if not arguments.no_build:
        commands: list[list[str | Path]] = [] if (folder / "CMakeCache.txt").exists() else [
            [ROOT / "deploy/install-deps", "tests"],
            ["cmake", "-S", ROOT, "-B", folder, "--preset", "release"]]
        for command in [*commands, ["cmake", "--build", folder, "--target", *targets]]:
            subprocess.run(command, stdout=sys.stderr, check=True)
    return folder / "bin"


def build_peer(arguments: argparse.Namespace, target: str) -> Path | None:
    """Returns the build folder of the release, unless that is left out."""
    if arguments.no_peer:
        return None
    return Path(arguments.peer_build or subprocess.check_output(
        [ROOT / "tests/bench/build-peer", target], text=True).strip()).resolve()


def turns(rounds: int, entries: Mapping[str, Contestant]) -> Iterator[tuple[str, Contestant]]:
    """Each round goes the other way, so that a drift in the machine favours nobody."""
    order = list(entries.items())
    for _ in range(rounds):
        yield from order
        order.reverse()


def record(arguments: argparse.Namespace, part: str, medium: Path,
           measure: Callable[[], Samples]) -> None:
    """Saves a part's samples where figures.py finds them."""
    started = time.monotonic()
    samples: dict[str, list[float]] = defaultdict(list)
    for case, sample in measure():
        samples[case].append(sample)
    cpu = Path("/proc/cpuinfo").read_text().partition("model name\t: ")[2].partition("\n")[0]
    context = {"Medium": file_system(medium), "CPU": cpu, "Keys": f"{arguments.keys:,}",
               "Runs in a median": f"{arguments.rounds} of {arguments.seconds:g} s",
               "Date": datetime.date.today().isoformat()}
    folder = arguments.out / "raw"
    folder.mkdir(parents=True, exist_ok=True)
    (folder / f"{part}.json").write_text(json.dumps({"context": context, "samples": samples}))
    print(f"{part}: {time.monotonic() - started:.0f} s", file=sys.stderr)


def run(main: Callable[[], None]) -> None:
    # Unwinding is what stops the programs and removes their files.
    for stop in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(stop, lambda number, _: sys.exit(128 + number))
    try:
        main()
    except (BenchError, OSError, subprocess.SubprocessError) as error:
        sys.exit(f"run: {error}")
