"""The store's cases, and their samples as tables, against the project's targets."""

from collections.abc import Iterable, Iterator
from pathlib import Path

from figures import Figures
from harness import RELEASE
from report import number, table, verdict_table
from targets import Bound, Target

WORKS = {"get": "Get", "overwrite": "Overwrite", "insert": "Insert", "zipf_get": "Zipfian get",
         "zipf_overwrite": "Zipfian overwrite", "scan": "Scanned entries",
         "expiring": "Insert with a ttl"}
BATCHES = (1, 64)


def cases_of(*works: str, threads: Iterable[int] = (1, 2)) -> list[str]:
    return [f"{work}/{batch}/{count}" for work in works for batch in BATCHES for count in threads]


PATTERNS = [*cases_of("zipf_get", threads=[1]), *cases_of("zipf_overwrite"), "scan/64/1"]
STEADY = cases_of("get", "overwrite") + PATTERNS
INSERTS = cases_of("insert")
EXPIRING = cases_of("expiring", threads=[1])
LARGE = [*cases_of("get", "overwrite", threads=[1]), "scan/64/1"]
AT_SCALE = [f"large {case}" for case in LARGE]


def label(case: str) -> str:
    work, batch, threads = case.removeprefix("large ").split("/")
    return (f"{WORKS[work]}, {batch} a call" + (", two threads" if threads == "2" else "")
            + (", ten times the keys" if case in AT_SCALE else ""))


def store_targets(figures: Figures) -> Iterator[Target]:
    def over(case: str, other: str) -> float:
        return figures.median(f"{case}/Pangolin") / figures.median(f"{other}/Pangolin")

    def against_release(case: str, limit: float) -> Bound:
        return Bound(figures.ratio(case, "Pangolin", RELEASE), limit, f"× {RELEASE}")

    for case in cases_of("get", threads=[1]):
        yield label(case), against_release(case, 2.5), against_release(case, 4)
    for work, must, aim in (("overwrite", 1.5, 1.8), ("insert", 1.3, 1.7)):
        for batch in BATCHES:
            ratio = over(f"{work}/{batch}/2", f"{work}/{batch}/1")
            yield (label(f"{work}/{batch}/2"),
                   Bound(ratio, must, "× one thread"), Bound(ratio, aim, "× one thread"))
    for case in PATTERNS + AT_SCALE:
        yield label(case), against_release(case, 1), None
    for case, plain in zip(EXPIRING, cases_of("insert", threads=[1])):
        yield label(case), Bound(over(case, plain), 0.5, "× plain"), None
        yield (f"{label(case)}: most keys stored",
               Bound(figures.median(f"stored {case}/Pangolin"), 1, " s worth", True), None)


def tables(figures: Figures) -> Iterator[str]:
    names = ("Pangolin", RELEASE)
    yield f"# The embedded store beside release {RELEASE}"
    yield figures.context_table()
    yield "## Targets"
    yield verdict_table("Work", store_targets(figures))
    yield "## Operations a second"
    yield ("Medians, and half the range. Keys are 16 B and random, values 100 B, and every answer "
           "is checked. Each run of inserts adds a fifth of the keys. A ttl is 200 ms.")
    yield table(["Work", *names, f"× {RELEASE}"], (
        [label(case), *(figures.cell(f"{case}/{name}") for name in names),
         number(figures.ratio(case, *names), 2)]
        for case in STEADY + INSERTS + EXPIRING + AT_SCALE))


def write_report(folder: Path, parts: Iterable[str]) -> str:
    """Makes report.md from folder/raw, and returns the text."""
    text = "\n\n".join(tables(Figures(folder / "raw", parts))) + "\n"
    (folder / "report.md").write_text(text, encoding="utf-8")
    return text
