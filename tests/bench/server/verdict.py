"""Turns the samples into tables, against the project's targets, and into plots."""

import json
import math
import statistics
from collections.abc import Iterator, Sequence
from pathlib import Path

from parts import LATENCY_RATE, PARTS, REPAIR_RATE
from plots import COLOURS, Panel, draw
from report import number, table
from targets import Bound, Target

SERVERS = {"Pangolin": "#d55e00", "Redis": "#505050", "etcd": "#b0b0b0", "idle gRPC": "#56b4e9"}
WORKS = {"pipeline put": "Put, 4 streams of 64", "pipeline get": "Get, 4 streams of 64",
         "unary put": "Put, 64 unary calls", "unary get": "Get, 64 unary calls",
         "disk one": "Put on disk, one client", "disk streams": "Put on disk, 4 streams of 64"}
VERBS = ("put", "get")
# Two times that are the same still differ by their noise.
SAME = 1.05


class Figures:
    """What each part last measured. The rest is NaN."""

    def __init__(self, folder: Path) -> None:
        self.contexts: dict[str, dict[str, str]] = {}
        self._samples: dict[str, list[float]] = {}
        for part in PARTS:
            if (path := folder / f"{part}.json").exists():
                document = json.loads(path.read_text())
                self.contexts[part] = document["context"]
                self._samples |= document["samples"]

    def median(self, case: str) -> float:
        return statistics.median(self._samples.get(case, [math.nan]))

    def ratio(self, work: str, one: str, other: str) -> float:
        return self.median(f"{work}/{one}") / self.median(f"{work}/{other}")

    def cell(self, case: str, digits: int = 0, unit: float = 1) -> str:
        """The median, and half the range as a share of it."""
        samples, middle = self._samples.get(case, []), self.median(case)
        text = number(middle / unit, digits)
        if len(samples) < 2 or middle == 0:
            return text
        return f"{text} ±{(max(samples) - min(samples)) / 2 / middle:.0%}"


def server_targets(figures: Figures) -> Iterator[Target]:
    def target(work: str, measured: float, must: float, aim: float, unit: str,
               is_ceiling: bool = False) -> Target:
        return work, Bound(measured, must, unit, is_ceiling), Bound(measured, aim, unit, is_ceiling)

    def against(work: str, peer: str, must: float, aim: float) -> Target:
        return target(WORKS[work], figures.ratio(work, "Pangolin", peer), must, aim, f"× {peer}")

    yield from (against(f"pipeline {verb}", "Redis", 1.5, 3) for verb in VERBS)
    yield from (against(f"unary {verb}", "idle gRPC", 0.85, 0.95) for verb in VERBS)
    yield against("disk one", "Redis", 0.5, 1)
    yield against("disk streams", "Redis", 0.25, 1)
    for verb in VERBS:
        yield target(f"Cost of the background scrub, {verb}",
                     100 * (1 - figures.ratio(f"scrub {verb}", "on", "off")), 5, 1, "%", True)
    # The row means nothing unless the repairs kept their pace.
    repairs = figures.median("repairs/busy")
    slow = repairs < 0.95 * REPAIR_RATE
    yield target("p99 under one repair a millisecond"
                 + (f" (only {repairs:.0f} a second were made)" if slow else ""),
                 math.inf if slow else figures.ratio("p99", "busy", "quiet"),
                 2, 1.2, "× quiet", True)
    yield target("First answer after SIGKILL, 10 times the keys",
                 figures.ratio("restart", "large", "small"), 1.5, SAME, "×", True)
    for verb in VERBS:
        yield target(f"Throughput with 10 times the keys, {verb}",
                     figures.ratio(f"scale {verb}", "large", "small"), 0.6, 0.8, "×")
    more_bytes, more_keys = (figures.median(f"{what}/large") - figures.median(f"{what}/small")
                             for what in ("memory", "keys"))
    yield target("Anonymous memory for each added key", more_bytes / more_keys, 2, 2, " B", True)


def target_table(figures: Figures) -> str:
    rows = []
    for work, must, aim in server_targets(figures):
        (must_limit, measured, must_holds), (aim_limit, _, aim_holds) = must.cells(), aim.cells()
        rows.append([work, measured, must_limit, must_holds, aim_limit, aim_holds])
    return table(["Work", "Measured", "Must", "Holds", "Aim", "Holds"], rows)


def tables(figures: Figures) -> Iterator[str]:
    yield "# The server beside its peers"
    columns = list(next(iter(figures.contexts.values())))
    yield table(["Part", *columns], ([part, *(context[column] for column in columns)]
                                     for part, context in figures.contexts.items()))
    yield "## Targets"
    yield target_table(figures)
    yield "## Operations a second"
    yield ("Medians, and half the range. Keys are 16 B and uniform, values 100 B. Each server has "
           "one core and the load another. Redis syncs every write and never rewrites its log; "
           "redis-benchmark has a connection for each stream or unary call, repeats one value and "
           "checks nothing. etcd holds a tenth of the keys, and gets a transaction for each "
           "message of a stream.")
    peers = list(SERVERS)[1:]
    yield table(["Work", *SERVERS, *(f"× {peer}" for peer in peers)], (
        [label, *(figures.cell(f"{work}/{name}") for name in SERVERS),
         *(number(figures.ratio(work, "Pangolin", peer), 2) for peer in peers)]
        for work, label in WORKS.items()))
    yield "## Scrub and repair"
    yield (f"Latency is that of {LATENCY_RATE:,} unary calls a second, half of them puts. The "
           "calls that inject each fault and read it back share the daemon's core with them.")
    yield table(["Figure", "Without", "With"], [
        *([f"Background scrub: pipelined {verb}s a second",
           *(figures.cell(f"scrub {verb}/{name}") for name in ("off", "on"))] for verb in VERBS),
        *([label, *(figures.cell(f"{work}/{name}") for name in ("quiet", "busy"))]
          for work, label in (("p99", "Repairs: p99, µs"), ("repairs", "Repairs a second")))])
    yield "## Ten times the keys"
    yield table(["Figure", "Fewer keys", "More keys"], (
        [label, *(figures.cell(f"{work}/{name}", digits, unit) for name in ("small", "large"))]
        for work, label, digits, unit in (
            ("keys", "Keys", 0, 1),
            ("scale put", "Pipelined puts a second", 0, 1),
            ("scale get", "Pipelined gets a second", 0, 1),
            ("memory", "Anonymous memory, MiB", 1, 2**20),
            ("exit", "From SIGKILL amid puts until the kernel has ended it, ms", 1, 1),
            ("restart", "From the next start to the first answer, ms", 1, 1))))


def plot_throughput(figures: Figures, path: Path) -> bool:
    """False if no part has compared the servers."""
    def panel(title: str, works: Sequence[str]) -> Panel:
        return Panel(title, [WORKS[work] for work in works], {
            name: [figures.ratio(work, name, "Redis") for work in works] for name in SERVERS})

    panels = [panel(title, works) for title, works in (
        ("Emulated persistent memory", list(WORKS)[:4]), ("Ordinary disk", list(WORKS)[4:]))
        if any(figures.median(f"{work}/Redis") > 0 for work in works)]
    if panels:
        COLOURS.update(SERVERS)
        draw(path, "throughput, as a multiple of Redis's", panels)
    return bool(panels)


def write_report(folder: Path) -> str:
    """Makes report.md and its plot from folder/raw, and returns the text."""
    figures = Figures(folder / "raw")
    blocks = list(tables(figures))
    if plot_throughput(figures, folder / "server.svg"):
        blocks.append("![Throughput beside Redis](server.svg)")
    text = "\n\n".join(blocks) + "\n"
    (folder / "report.md").write_text(text, encoding="utf-8")
    return text
