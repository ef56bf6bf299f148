"""Turns the samples into tables, against the project's targets, and into plots."""

import math
from collections.abc import Iterator
from pathlib import Path

from figures import Figures
from harness import RELEASE
from parts import IDLE_WATCHES, LATENCY_RATE, PARTS, REPAIR_RATE
from plots import COLOURS, Panel, draw
from report import number, table, verdict_table
from targets import Bound, Target

SERVERS = {"Pangolin": "#d55e00", RELEASE: "#e69f00", "Redis": "#505050", "etcd": "#b0b0b0",
           "idle gRPC": "#56b4e9"}
WORKS = {"pipeline put": "Put, 4 streams of 64", "pipeline get": "Get, 4 streams of 64",
         "unary put": "Put, 64 unary calls", "unary get": "Get, 64 unary calls"}
BESIDE_RELEASE = {"zipfian put": "Put, Zipfian, 4 streams of 64",
                  "zipfian get": "Get, Zipfian, 4 streams of 64",
                  "scan": "Scans of 1 to 100 keys (YCSB E), 64 calls",
                  "large put": "Put, ten times the keys, 4 streams of 64",
                  "large get": "Get, ten times the keys, 4 streams of 64"}
VERBS = ("put", "get")
# Two times that are the same still differ by their noise.
SAME = 1.05


def server_targets(figures: Figures) -> Iterator[Target]:
    def target(work: str, measured: float, must: float, aim: float, unit: str,
               is_ceiling: bool = False) -> Target:
        return work, Bound(measured, must, unit, is_ceiling), Bound(measured, aim, unit, is_ceiling)

    def against(work: str, peer: str, must: float, aim: float) -> Target:
        return target(WORKS[work], figures.ratio(work, "Pangolin", peer), must, aim, f"× {peer}")

    def beside(work: str, peer: str, limit: float) -> Bound:
        return Bound(figures.ratio(work, "Pangolin", peer), limit, f"× {peer}")

    for work in (f"pipeline {verb}" for verb in VERBS):
        # No server can be faster than one that does nothing.
        aim = round(min(3, 0.9 * figures.ratio(work, "idle gRPC", "Redis")), 2)
        yield WORKS[work], beside(work, RELEASE, 1.5), None
        yield WORKS[work], beside(work, "Redis", 1.5), beside(work, "Redis", aim)
    for work, label in (WORKS | BESIDE_RELEASE).items():
        if not work.startswith("pipeline"):
            yield label, beside(work, RELEASE, 1), None
    yield ("New keys with a ttl of 200 ms",
           Bound(figures.ratio("insert", "ttl", "plain"), 0.5, "× plain"), None)
    yield "The most of them stored", Bound(figures.median("stored/ttl"), 1, " s worth", True), None
    yield target("Pipelined puts with history", figures.ratio("watch put", "history", "plain"),
                 0.65, 0.85, "× without")
    yield target(f"Pipelined puts with {IDLE_WATCHES:,} idle watches",
                 figures.ratio("watch put", "idle", "plain"), 0.9, 0.98, "× without")
    yield ("Changes to one watch", Bound(figures.ratio("changes", "Pangolin", "etcd"), 5, "× etcd"),
           Bound(figures.median("changes/Pangolin") / figures.median("watch put/plain"), 1,
                 "× unwatched puts"))
    yield from (against(f"unary {verb}", "idle gRPC", 0.85, 0.95) for verb in VERBS)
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
                     figures.median(f"large {verb}/Pangolin")
                     / figures.median(f"small {verb}/Pangolin"), 0.6, 0.8, "×")
    yield target("Anonymous memory for each added key, without the cache",
                 bytes_for_each_key(figures, "uncached"), 2, 2, " B", True)


def bytes_for_each_key(figures: Figures, memory: str) -> float:
    more_bytes, more_keys = (figures.median(f"{what}/large") - figures.median(f"{what}/small")
                             for what in (memory, "keys"))
    return more_bytes / more_keys


def tables(figures: Figures) -> Iterator[str]:
    yield "# The server beside its peers"
    yield figures.context_table()
    yield "## Targets"
    yield verdict_table("Work", server_targets(figures))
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
    yield table(["Work", "Pangolin", RELEASE, f"× {RELEASE}"], (
        [label, *(figures.cell(f"{work}/{name}") for name in ("Pangolin", RELEASE)),
         number(figures.ratio(work, "Pangolin", RELEASE), 2)]
        for work, label in BESIDE_RELEASE.items()))
    yield "## New keys, ascending, in 4 streams of 64"
    yield table(["Figure", "Plain", "With a ttl of 200 ms"], (
        [label, *(figures.cell(f"{work}/{name}", digits) for name in ("plain", "ttl"))]
        for work, label, digits in (("insert", "Puts a second", 0),
                                    ("stored", "Most keys stored, in seconds' worth", 2),
                                    ("slowest", "Slowest message, ms", 1))))
    yield "## Watches"
    yield ("Puts come in 4 streams of 64. The idle watches have prefixes that lie among the keys. "
           "The watch of all keys shares the load's core.")
    yield table(["Figure", "A second"], ([label, figures.cell(case)] for case, label in (
        ("watch put/plain", "Puts"), ("watch put/history", "Puts with 64 MiB of history"),
        ("watch put/idle", f"Puts with {IDLE_WATCHES:,} idle watches"),
        *((f"{work}/{name}", f"{name}: {label}") for name in ("Pangolin", "etcd")
          for work, label in (("watched put", "puts with one watch of all keys"),
                              ("changes", "changes to that watch"))))))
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
        [label, *(figures.cell(case.format(size), digits, unit) for size in ("small", "large"))]
        for case, label, digits, unit in (
            ("keys/{}", "Keys", 0, 1),
            ("{} put/Pangolin", "Pipelined puts a second", 0, 1),
            ("{} get/Pangolin", "Pipelined gets a second", 0, 1),
            ("memory/{}", "Anonymous memory, MiB", 1, 2**20),
            ("uncached/{}", "The same with `--cache 0`", 1, 2**20),
            ("exit/{}", "From SIGKILL amid puts until the kernel has ended it, ms", 1, 1),
            ("restart/{}", "From the next start to the first answer, ms", 1, 1))))
    cache = bytes_for_each_key(figures, "memory") - bytes_for_each_key(figures, "uncached")
    yield f"The cache takes {number(cache, 1)} B for each added key."


def plot_throughput(figures: Figures, path: Path) -> bool:
    """False if no part has compared the servers."""
    if not any(figures.median(f"{work}/Redis") > 0 for work in WORKS):
        return False
    COLOURS.update(SERVERS)
    draw(path, "throughput, as a multiple of Redis's", [Panel(
        "Emulated persistent memory", list(WORKS.values()),
        {name: [figures.ratio(work, name, "Redis") for work in WORKS] for name in SERVERS})])
    return True


def write_report(folder: Path) -> str:
    """Makes report.md and its plot from folder/raw, and returns the text."""
    figures = Figures(folder / "raw", PARTS)
    blocks = list(tables(figures))
    if plot_throughput(figures, folder / "server.svg"):
        blocks.append("![Throughput beside Redis](server.svg)")
    text = "\n\n".join(blocks) + "\n"
    (folder / "report.md").write_text(text, encoding="utf-8")
    return text
