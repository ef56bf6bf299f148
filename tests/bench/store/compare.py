"""Measures the embedded store beside release 0.2.0, and prints and writes a report.

It needs two idle cores and about three minutes. To profile one case, run store_bench itself.
"""

import argparse
import contextlib
import functools
import json
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import harness
from harness import RELEASE, ROOT, BenchError, Samples

try:
    from verdict import EXPIRING, INSERTS, LARGE, STEADY, write_report
except ModuleNotFoundError as missing:
    sys.exit(f"run: {missing}. As root, run: apt-get install python3-matplotlib")

PEER_PACKAGES = ("absl_flags", "absl_flags_parse", "absl_hash", "absl_random_distributions",
                 "absl_raw_hash_set", "absl_statusor", "absl_str_format", "libisal", "libpmem",
                 "libpmem2")


def link_with_peer(peer: Path, program: Path) -> Path:
    """Compiles this tree's benchmark with the peer's headers and libraries."""
    source = (peer / "CMakeCache.txt").read_text().partition(
        "CMAKE_HOME_DIRECTORY:INTERNAL=")[2].partition("\n")[0]
    archives = sorted((peer / "engine").rglob("*.a"))
    if not any(path.name == "libpangolin_engine.a" for path in archives):
        raise BenchError(f"{peer} lacks the engine: build the target pangolin_engine there")
    harness.output_of("c++", "-std=c++20", "-O3", "-DNDEBUG", f"-I{source}/engine/include",
                      f"-I{ROOT}", ROOT / "tests/bench/store/store_bench.cc", "-o", program,
                      "-Wl,--start-group", *archives, "-Wl,--end-group", "-pthread", "-latomic",
                      *harness.output_of("pkg-config", "--libs", *PEER_PACKAGES).split())
    return program


class Store:
    """A store_bench that keeps its pool between cases, and leaves nothing once `stack` closes."""

    def __init__(self, stack: contextlib.ExitStack, program: Path, parent: Path,
                 flags: Iterable[str]) -> None:
        folder = stack.enter_context(
            tempfile.TemporaryDirectory(prefix="pangolin-bench-", dir=parent))
        self._program = program
        self._process = stack.enter_context(subprocess.Popen(
            [program, f"--directory={folder}", *flags], text=True, stdin=subprocess.PIPE,
            stdout=subprocess.PIPE))
        stack.callback(self._process.kill)

    def answer(self) -> Any:
        assert self._process.stdout
        if not (line := self._process.stdout.readline()):
            raise BenchError(f"{self._program} exited with {self._process.wait()}")
        return json.loads(line)

    def run(self, case: str) -> Any:
        print(case, file=self._process.stdin, flush=True)
        return self.answer()


@contextlib.contextmanager
def filled(arguments: argparse.Namespace, programs: Mapping[str, Path], keys: int,
           seed: int) -> Iterator[dict[str, Store]]:
    flags = (f"--keys={keys}", f"--inserts={arguments.keys // 5}", f"--seed={seed}",
             f"--seconds={arguments.seconds}")
    with contextlib.ExitStack() as stack:
        stores = {name: Store(stack, program, arguments.directory, flags)
                  for name, program in programs.items()}
        for store in stores.values():
            store.answer()
        yield stores


def one_round(stores: Mapping[str, Store], cases: Iterable[str], backwards: bool) -> Samples:
    """Every other round goes backwards, so that a drift in the machine favours nobody."""
    order = [(case, name) for case in cases for name in stores]
    for case, name in reversed(order) if backwards else order:
        report = stores[name].run(case)
        yield f"{case}/{name}", report["per_second"]
        if case in EXPIRING:
            yield f"stored {case}/{name}", report["most_keys_added"] / report["per_second"]


def main_part(arguments: argparse.Namespace, programs: Mapping[str, Path]) -> Samples:
    # Inserts change the store for good, so they come last, and each round has new pools.
    for number in range(arguments.rounds):
        with filled(arguments, programs, arguments.keys, seed=1 + number) as stores:
            for cases in (STEADY, INSERTS, EXPIRING):
                yield from one_round(stores, cases, number % 2 == 1)


def scale_part(arguments: argparse.Namespace, programs: Mapping[str, Path]) -> Samples:
    with filled(arguments, programs, 10 * arguments.keys, seed=1) as stores:
        for number in range(arguments.rounds):
            for case, sample in one_round(stores, LARGE, number % 2 == 1):
                yield f"large {case}", sample


PARTS = {"main": main_part, "scale": scale_part}


def main() -> None:
    parser = argparse.ArgumentParser(prog="tests/bench/store/run", description=__doc__)
    arguments = harness.parse_arguments(parser, PARTS, "store-results", seconds=0.25)
    programs = {"Pangolin": harness.build(arguments, "store_bench") / "store_bench"}
    arguments.out.mkdir(parents=True, exist_ok=True)
    if peer := harness.build_peer(arguments, "pangolin_engine"):
        programs[RELEASE] = link_with_peer(peer, arguments.out.resolve() / f"store_bench-{RELEASE}")
    for part in arguments.only:
        harness.record(arguments, part, arguments.directory,
                       functools.partial(PARTS[part], arguments, programs))
    print(write_report(arguments.out, PARTS))
    print(f"Wrote {arguments.out / 'report.md'}", file=sys.stderr)


if __name__ == "__main__":
    harness.run(main)
