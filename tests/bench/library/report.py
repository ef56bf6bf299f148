"""Turns FOLDER/raw into FOLDER/report.md and its plots: report.py FOLDER"""

import math
import sys
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from plots import Panel, draw
from results import (LADDER, PARITY_SIZES, POLICIES, RELEASE_SIZES, SCALING_SIZES, SIZES,
                     STRUCTURES, Part, Results, size_label)
from targets import Target, targets

MIB = 1 << 20
PHASES = ("insert", "remove")
SPEED_AXIS = "speed, as a multiple of plain libpmemobj"

Blocks = Iterator[str]


def number(value: float, digits: int = 0) -> str:
    return "–" if math.isnan(value) else f"{value:,.{digits}f}"


def table(header: Iterable[str], rows: Iterable[Iterable[str]]) -> str:
    names = list(header)
    lines = [names, ["---"] + ["--:"] * (len(names) - 1), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def verdict_table(title: str, rows: Iterable[Target]) -> str:
    return table([title, "Must", "Measured", "Holds", "Aim", "Measured", "Holds"], (
        [work, *must.cells(), *(aim.cells() if aim else [""] * 3)] for work, must, aim in rows))


def grid(part: Part, title: str, work: str, setups: Sequence[str], items: Sequence[int | str],
         field: str = "ns", unit: float = 1, digits: int = 0) -> str:
    """A row for each setup, and a column for each size or structure."""
    return table([title, *map(label, items)], (
        [setup, *(number(part.median(f"{work}/{setup}/{item}", field) / unit, digits)
                  for item in items)] for setup in setups))


def label(item: int | str) -> str:
    return size_label(item) if isinstance(item, int) else item


def speed_panel(part: Part, title: str, work: str, setups: Sequence[str],
                items: Sequence[int | str], field: str = "ns") -> Panel:
    return Panel(title, list(map(label, items)), {
        setup: [part.median(f"{work}/pmemobj/{item}", field)
                / part.median(f"{work}/{setup}/{item}", field) for item in items]
        for setup in setups})


def plot(folder: Path, name: str, axis_label: str, panels: Sequence[Panel]) -> str:
    draw(folder / f"{name}.svg", axis_label, panels)
    return f"![{name}]({name}.svg)"


def summary(results: Results) -> Blocks:
    yield "# Library evaluation"
    yield table(["Part", "Medium", "CPUs", "Working set, MiB", "Runs in a median", "Date"], (
        [name, part.context["medium"], f"{part.context['num_cpus']} × {part.context['cpu']}",
         part.context["working_set_mib"], part.samples_per_case(), part.context["date"][:10]]
        for name, part in results.measured().items()))
    yield ("`pmemobj` is plain libpmemobj and `replica` is libpmemobj with one replica. "
           "`none` to `full` are Pangolin's levels of protection.")
    yield "## Targets"
    yield verdict_table("With `full` protection", targets(results))


def release(results: Results) -> Blocks:
    yield "## Beside release 0.2.0"
    yield table(["overwrite, ns", *map(size_label, RELEASE_SIZES)], (
        [name, *(number(part.median(f"overwrite/{setup}/{size}")) for size in RELEASE_SIZES)]
        for name, part, setup in (("pmemobj", results.current, "pmemobj"),
                                  ("replica", results.current, "replica"),
                                  ("full", results.current, "full"),
                                  ("full, 0.2.0", results.released, "full"))))


def latency(part: Part, folder: Path) -> Blocks:
    yield "## One object a transaction"
    yield ("`alloc` takes space that was never used; `refill` allocates after as many random "
           "frees. `adler32` is `full` with Adler-32 in place of CRC-32C.")
    yield grid(part, "overwrite, ns", "overwrite", [*LADDER, "adler32"], SIZES)
    for work in ("alloc", "refill", "free"):
        yield grid(part, f"{work}, ns", work, LADDER, SIZES)
    yield plot(folder, "latency", SPEED_AXIS, [speed_panel(part, work, work, LADDER, SIZES)
                                               for work in ("alloc", "overwrite", "free")])


def scaling(part: Part, folder: Path) -> Blocks:
    yield "## Two threads"
    yield ("Overwrites of disjoint objects, in thousands a second with one thread and with two. "
           "`apart` is `full` with a pool for each thread, so it shows what the machine allows.")
    cases = {setup: f"threads/{setup}" for setup in ("pmemobj", "replica", "mlpc", "full")}
    cases["apart"] = "apart/full"
    labels = list(map(size_label, SCALING_SIZES))

    def cell(case: str) -> str:
        one, two = (number(part.rate(case, threads) / 1000) for threads in (1, 2))
        return f"{one} → {two} ({number(part.scaling(case), 2)}×)"

    yield table(["Setup", *labels], ([name, *(cell(f"{case}/{size}") for size in SCALING_SIZES)]
                                     for name, case in cases.items()))
    yield plot(folder, "scaling", "two threads against one", [Panel("overwrite", labels, {
        name: [part.scaling(f"{case}/{size}") for size in SCALING_SIZES]
        for name, case in cases.items()})])


def tuning(part: Part, _: Path) -> Blocks:
    yield "## The hybrid parity threshold"
    yield ("Nanoseconds for each transaction under `mlpc`, by the size of the change, with parity "
           "always updated one way. Objects are 1 KiB, or as large as the change.")
    yield table(["XOR, threads", *map(size_label, PARITY_SIZES)], (
        [f"{way}, {threads}", *(number(1e9 / part.rate(f"parity/{way}/{size}", threads))
                                for size in PARITY_SIZES)]
        for threads in (1, 2) for way in ("atomic", "vector")))
    yield "## A 64-byte change to a large object"
    yield grid(part, "ns", "small_change", ("pmemobj", "replica", "full", "adler32"),
               (4096, 16384, 256 * 1024, 8 * MIB))


def upkeep(part: Part, _: Path) -> Blocks:
    yield "## Repair and scrub"
    yield (f"A repair is the whole of a read that meets a damaged page, in a column of "
           f"{number(part.median('repair/poisoned', 'rows'))} full rows.")
    yield table(["Work", "Result"], [
        *([f"repair: {kind}", f"{number(part.median(f'repair/{kind}') / 1000, 1)} µs"]
          for kind in ("bare_xor", "poisoned", "scribbled")),
        *([f"scrub: {kind}",
           f"{number(part.median(f'scrub/{kind}', 'bytes_per_second') / 1e9, 1)} GB/s"]
          for kind in ("bare_crc", "full"))])
    yield "## Creation and space"
    rows = []
    for setup in ("pmemobj", "replica", "none", "full"):
        case = f"create/{setup}"
        taken, usable = (part.median(case, field) for field in ("medium_bytes", "usable_bytes"))
        rows.append([setup, number(part.median(case) / 1e6), number(taken / MIB),
                     number(usable / MIB, 1), f"{number(100 * (taken / usable - 1), 2)}%",
                     number(part.median(case, "dram_bytes") / MIB, 2)])
    yield table(["New pool", "Creation, ms", "Files, MiB", "For objects, MiB", "Overhead",
                 "DRAM, MiB"], rows)


def structures(part: Part, folder: Path) -> Blocks:
    setups = ("pmemobj", "replica", "full")
    yield "## Six structures"
    yield f"{int(part.context['keys']):,} random keys. Pangolin verifies on modification."
    for phase in PHASES:
        yield grid(part, f"{phase}, ns", "structure", setups, STRUCTURES, f"{phase}_ns")
    yield grid(part, "DRAM when filled, MiB", "structure", setups, STRUCTURES, "dram_bytes", MIB, 1)
    yield plot(folder, "structures", SPEED_AXIS, [
        speed_panel(part, phase, "structure", setups, STRUCTURES, f"{phase}_ns")
        for phase in PHASES])


def policies(part: Part, folder: Path) -> Blocks:
    keys = int(part.context["keys"])
    setups = [*LADDER, *POLICIES[1:]]
    yield "## Levels of protection and verification policies"
    yield (f"{keys:,} random keys. The levels verify on modification. `scrub_10` and `scrub_20` "
           f"are `full` with a background pass every {keys // 10:,} and {keys // 20:,} "
           "transactions, and `every_access` verifies reads too.")
    for phase in PHASES:
        yield grid(part, f"{phase}, ns", "structure", setups, STRUCTURES, f"{phase}_ns")
    yield plot(folder, "policies", SPEED_AXIS, [
        speed_panel(part, "insert", "structure", POLICIES, STRUCTURES, "insert_ns")])

    def counted(name: str, field: str) -> float:
        return part.median(f"sizes/counted/{name}", field)

    def exposure(setup: str, name: str) -> str:
        peak = part.median(f"structure/{setup}/{name}", "unverified_peak_bytes")
        return number(peak / (keys * counted(name, "insert_accessed_bytes")), 2)

    yield "## Vulnerability"
    yield ("The most object bytes that the inserts use unverified between two scrub passes, as a "
           "share of all that they use. Without checksums the share is 1.")
    yield table(["Policy", *STRUCTURES], ([setup, *(exposure(setup, name) for name in STRUCTURES)]
                                          for setup in POLICIES))
    yield "## Transaction sizes"
    yield "Mean bytes for each transaction, and in brackets the mean number of objects."
    yield table(["Structure", *STRUCTURES], [
        ["object size", *(number(counted(name, "object_bytes")) for name in STRUCTURES)],
        *([f"{phase}, {kind}", *(f"{number(counted(name, f'{phase}_{kind}_bytes'), 1)} "
                                 f"({number(counted(name, f'{phase}_{kind}_objects'), 2)})"
                                 for name in STRUCTURES)]
          for phase in PHASES for kind in ("new", "modified"))])


def main(arguments: Sequence[str]) -> int:
    if len(arguments) != 1:
        print(__doc__, file=sys.stderr)
        return 2
    folder = Path(arguments[0])
    results = Results(folder / "raw")
    if not results.measured():
        print(f"report.py: there are no results in {folder / 'raw'}", file=sys.stderr)
        return 1
    blocks = list(summary(results))
    print(blocks[-1])
    if results.current:
        blocks.extend(release(results))
    for section, part in ((latency, results.latency), (scaling, results.scaling),
                          (tuning, results.tuning), (upkeep, results.upkeep),
                          (structures, results.structures), (policies, results.policies)):
        if part:
            blocks.extend(section(part, folder))
    (folder / "report.md").write_text("\n\n".join(blocks) + "\n", encoding="utf-8")
    print(f"Wrote {folder / 'report.md'}")
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
