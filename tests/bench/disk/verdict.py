"""The disk's samples as tables, against the project's targets."""

from collections.abc import Iterator
from pathlib import Path

from figures import Figures
from harness import RELEASE
from parts import ENGINES, LATENCY_RATE, PARTS, SIZES_GIB
from report import table, verdict_table
from targets import Bound, Target

SIZES = {"small": "", "large": ", ten times the keys"}
PLACES = {"shared": "the load on the server's core", "apart": "the load on another"}
PASSES = ("check", "scrub", "backup")


def disk_targets(figures: Figures) -> Iterator[Target]:
    def target(work: str, measured: float, must: float, aim: float, unit: str,
               is_ceiling: bool = False) -> Target:
        return work, Bound(measured, must, unit, is_ceiling), Bound(measured, aim, unit, is_ceiling)

    def beside(work: str, peer: str, limit: float) -> Bound:
        return Bound(figures.ratio(work, "Pangolin", peer), limit, f"× {peer}")

    for (size, more), must in zip(SIZES.items(), (1, 0.5)):
        yield (f"Embedded puts{more}", beside(f"{size} puts", "RocksDB", must),
               beside(f"{size} puts", "RocksDB", 2 * must))
    yield target("Bytes written for each put", figures.median("small bytes_per_put/Pangolin"),
                 1500, 700, " B", True)
    for size, more in SIZES.items():
        yield target(f"Longest wait for a batch{more}",
                     figures.median(f"{size} longest_millis/Pangolin"),
                     max(100, figures.median(f"{size} longest_millis/RocksDB")), 20, " ms", True)
    yield "Server, 4 streams of 64", beside("streams", "Redis", 0.6), beside("streams", "Redis", 1)
    yield "Server, one client", beside("one", RELEASE, 1), beside("one", "Redis", 1)
    for place, label in PLACES.items():
        yield target(f"p99 at {LATENCY_RATE:,} a second, {label}",
                     figures.ratio(place, "p99", "p50"), 10, 3, "× the median", True)
    yield "Cold gets", beside("cold gets", RELEASE, 3), beside("cold gets", "fio", 1)
    for name in PASSES:
        yield target(f"Cold {name}", figures.ratio("pass", name, "cat"), 2, 1.2, "× cat", True)
    for size, more in SIZES.items():
        yield target(f"First answer after a kill{more}", figures.median(f"restart/{size}"),
                     5, 1, " s", True)


def tables(figures: Figures) -> Iterator[str]:
    yield "# On a disk"
    yield figures.context_table()
    yield "## Targets"
    yield verdict_table("Work", disk_targets(figures))
    yield "## Embedded"
    yield ("Four threads overwrite random keys of 16 B with values of 100 B, 64 to a synced batch. "
           "Then one thread gets some. The bytes are those that the block device has counted.")
    yield table(["Figure", *ENGINES], (
        [label + more, *(figures.cell(f"{size} {figure}/{name}", digits) for name in ENGINES)]
        for size, more in SIZES.items()
        for figure, label, digits in (("puts", "Puts a second", 0), ("gets", "Gets a second", 0),
                                      ("bytes_per_put", "Bytes written for each put", 0),
                                      ("longest_millis", "Longest wait, ms", 1))))
    yield "## The server"
    yield ("It has one core and the load another. Redis syncs every write and never rewrites its "
           "log. Cold gets have ten times the keys; fio reads single pages, 64 at a time.")
    names = ("Pangolin", RELEASE, "Redis", "fio")
    yield table(["A second", *names], (
        [label, *(figures.cell(f"{work}/{name}") for name in names)]
        for work, label in (("one", "Puts, one client"), ("streams", "Puts, 4 streams of 64"),
                            ("cold gets", "Cold gets, 4 streams of 64"))))
    yield table([f"{LATENCY_RATE:,} unary calls a second, half puts", "Median, µs", "p99, µs"], (
        [label, figures.cell(f"{place}/p50"), figures.cell(f"{place}/p99")]
        for place, label in PLACES.items()))
    yield "## Cold passes"
    yield "Ten times the keys, stored in their order. The backup goes to /dev/null."
    yield table(["Pass", "Seconds"], ([name, figures.cell(f"pass/{name}", 2)]
                                      for name in ("cat", *PASSES)))
    yield "## The size of the pool"
    yield table(["Milliseconds", *(f"{gib:,} GiB" for gib in SIZES_GIB)], (
        [label, *(figures.cell(f"{figure}/{gib}", digits) for gib in SIZES_GIB)]
        for figure, label, digits in (("open", "Open, cold", 0),
                                      ("checkpoint", "A checkpoint of one commit", 2),
                                      ("extent", "Claiming an extent", 4),
                                      ("thinning", "Choosing runs to empty", 3))))


def write_report(folder: Path) -> str:
    """Makes report.md from folder/raw, and returns the text."""
    text = "\n\n".join(tables(Figures(folder / "raw", PARTS))) + "\n"
    (folder / "report.md").write_text(text, encoding="utf-8")
    return text
