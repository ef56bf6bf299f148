#!/usr/bin/python3
"""Shows that the tests bite: takes one safety step out of the engine or the logic of replication
at a time, in a copy of the tree, and expects a red test. Prints a table, and exits with 1 if a
mutant survives."""

import argparse
import concurrent.futures
import filecmp
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import cluster_mutants
import mutants
from mutants import Mutant

ROOT = Path(__file__).resolve().parents[2]
MUTANTS = mutants.MUTANTS + cluster_mutants.MUTANTS
TEST_SECONDS = 1800
SIMULATOR = "crash_test"


def mutated(tree: Path, mutant: Mutant) -> str:
    source = (tree / mutant.folder / mutant.path).read_text()
    pattern = r"\s+".join(re.escape(word) for word in mutant.old.split())
    result, count = re.subn(pattern, lambda _: mutant.new, source)
    if count != 1:
        sys.exit(f"'{mutant.name}' matches {count} places in {mutant.path}, not one")
    return result


def run(command: list[str], folder: Path) -> str:
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    if done.returncode != 0:
        sys.exit(f"{shlex.join(command)}\n{done.stdout}{done.stderr}")
    return done.stdout


def refresh(source: str, copy: str) -> None:
    """Leaves an equal file alone, so that it is not built again."""
    if not os.path.exists(copy) or not filecmp.cmp(source, copy, shallow=False):
        shutil.copy(source, copy)


def program_of(mutant: Mutant) -> str:
    return mutant.first.rpartition(":")[0] or SIMULATOR


def filters_of(mutant: Mutant) -> list[str]:
    if program_of(mutant) != SIMULATOR:
        return [mutant.first.partition(":")[2]]
    return [f"*/{mutant.first}", f"*/*-*/{mutant.first}"]


class Workshop:
    """A copy of the tree, built once."""

    def __init__(self, folder: Path, chosen: list[Mutant], jobs: int) -> None:
        self.tree = folder / "tree"
        self.build = folder / "build"
        engine_only = all(mutant.folder == "engine" for mutant in chosen)
        rest = () if engine_only else ("client", "deploy", "docs", "proto", "server")
        for part in ("common", "engine", "tests", *rest):
            shutil.copytree(ROOT / part, self.tree / part, copy_function=refresh,
                            dirs_exist_ok=True)
        refresh(str(ROOT / "CMakeLists.txt"), str(self.tree / "CMakeLists.txt"))
        run(["cmake", "-S", "tree", "-B", "build", "-G", "Ninja",
             f"-DPANGOLIN_ENGINE_ONLY={engine_only}"], folder)
        run(["cmake", "--build", "build", "--target", *set(map(program_of, chosen)), "--parallel",
             str(jobs), "--", "-k", "0", "--quiet"], folder)
        self.compilers = {entry["file"]: shlex.split(entry["command"]) for entry in
                          json.loads((self.build / "compile_commands.json").read_text())}

    def make(self, mutant: Mutant) -> Path:
        """The mutant's object comes first in the link, so the library's own is never taken."""
        name = f"mutant{MUTANTS.index(mutant)}"
        (self.build / f"{name}.cc").write_text(mutated(self.tree, mutant))
        compiler = self.compilers[str(self.tree / mutant.folder / mutant.path)]
        run(compiler[:compiler.index("-o")] + ["-w", "-O1", "-o", f"{name}.o", "-c", f"{name}.cc"],
            self.build)
        last = run(["ninja", "-t", "commands", program_of(mutant)], self.build).splitlines()[-1]
        linker = [word for word in shlex.split(last) if word not in (":", "&&")]
        linker.insert(1, f"{name}.o")
        linker[linker.index("-o") + 1] = name
        run(linker, self.build)
        return self.build / name

    def try_out(self, mutant: Mutant, environment: dict[str, str]) -> str | None:
        program = self.make(mutant)
        failure = first_failure(program, filters_of(mutant), environment)
        for file in self.build.glob(f"{program.name}*"):
            if file.stem == program.name:
                file.unlink()
        return failure


def first_failure(program: Path, filters: list[str], environment: dict[str, str]) -> str | None:
    for tests in filters:
        done = subprocess.run([program, "--gtest_fail_fast", f"--gtest_filter={tests}"],
                              env=os.environ | environment, capture_output=True, text=True,
                              errors="replace", timeout=TEST_SECONDS, check=False)
        if done.returncode == 0:
            continue
        # The tests that follow a failure are begun too, and skipped.
        test = re.findall(r"\[ RUN +\] (\S+)", done.stdout.partition("[  FAILED  ]")[0])[-1]
        reason = re.search(r"^Failed\n(.*)", done.stdout, re.MULTILINE)
        is_workload = "/" in test and tests.startswith("*/")
        if not is_workload and not reason:
            return test if done.returncode > 0 else f"{test}: signal {-done.returncode}"
        workload = test.rpartition("/")[2]
        # A workload that merely misses its coverage has shown no harm.
        if reason:
            return f"{workload}: {re.split('[,;(]', reason[1])[0].strip()}"
        if done.returncode < 0:
            return f"{workload}: signal {-done.returncode} {done.stderr.strip()}"
    return None


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="only the mutants with one of these in their name")
    parser.add_argument("--seed", default="1")
    parser.add_argument("--states", default="50000", help="the most crash states for a mutant")
    parser.add_argument("--runs", default="20000", help="the most runs of a cluster for a mutant")
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    parser.add_argument("--work", type=Path, help="a folder that keeps the build for the next run")
    parser.add_argument("--check", action="store_true", help="only see that the patterns match")
    options = parser.parse_args()
    chosen = [mutant for mutant in MUTANTS
              if not options.words or any(word in mutant.name for word in options.words)]
    if not chosen:
        parser.error("no mutant has such a name")
    for mutant in chosen:
        mutated(ROOT, mutant)
    if options.check:
        return 0

    environment = {"PANGOLIN_SEED": options.seed, "PANGOLIN_CRASH_STATES": options.states,
                   "PANGOLIN_RUNS": options.runs}
    survivors = 0
    with tempfile.TemporaryDirectory() as scratch:
        folder = (options.work or Path(scratch)).resolve()
        workshop = Workshop(folder, chosen, options.jobs)
        for program, tests in {(program_of(mutant), "*/*" if program_of(mutant) == SIMULATOR
                                else filters_of(mutant)[0]) for mutant in chosen}:
            if failure := first_failure(workshop.build / "bin" / program, [tests], environment):
                sys.exit(f"the test fails with nothing taken out: {failure}")
        print("| Step taken out | First red test |\n|---|---|", flush=True)
        with concurrent.futures.ThreadPoolExecutor(options.jobs) as threads:
            failures = threads.map(lambda mutant: workshop.try_out(mutant, environment), chosen)
            for mutant, failure in zip(chosen, failures):
                survivors += failure is None
                print(f"| {mutant.name} | {failure or 'NONE: it survived'} |", flush=True)
    return 1 if survivors else 0


if __name__ == "__main__":
    sys.exit(main())
