"""Reads the JSON files that library_bench writes, and takes medians."""

import json
import math
import statistics
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

SIZES = (64, 256, 1024, 4096, 16384, 65536)
SCALING_SIZES = SIZES[:4]
RELEASE_SIZES = SIZES[2:5]
PARITY_SIZES = (16, 32, 64, 128, 256, 1024, 8192)
STRUCTURES = ("ctree", "rbtree", "btree", "skiplist", "rtree", "hashmap")
LADDER = ("pmemobj", "replica", "none", "ml", "mlp", "mlpc", "full")
POLICIES = ("full", "scrub_10", "scrub_20", "every_access")

NANOSECONDS = {"ns": 1.0, "us": 1e3, "ms": 1e6, "s": 1e9}


class Part:
    """The results of one part of the run. What was not measured is NaN."""

    def __init__(self, folder: Path, name: str) -> None:
        self.context: dict[str, str] = {}
        self._samples: dict[tuple[str, int, str], list[float]] = defaultdict(list)
        for path in sorted(folder.glob(f"{name}-*.json")):
            document = json.loads(path.read_text())
            self.context = {key: str(value) for key, value in document["context"].items()}
            for run in document["benchmarks"]:
                if run["run_type"] != "iteration":
                    continue
                case = run["run_name"].split("/iterations:")[0]
                run["ns"] = run["real_time"] * NANOSECONDS[run["time_unit"]]
                for field, value in run.items():
                    if isinstance(value, (int, float)):
                        self._samples[case, run["threads"], field].append(value)

    def __bool__(self) -> bool:
        return bool(self._samples)

    def median(self, case: str, field: str = "ns", threads: int = 1) -> float:
        samples = self._samples.get((case, threads, field))
        return statistics.median(samples) if samples else math.nan

    def samples_per_case(self) -> str:
        counts = sorted({len(samples) for samples in self._samples.values()})
        return " or ".join(map(str, counts))

    def rate(self, case: str, threads: int) -> float:
        """Transactions a second, over all threads."""
        return self.median(case, "items_per_second", threads)

    def scaling(self, case: str) -> float:
        return self.rate(case, 2) / self.rate(case, 1)

    def speedup(self, work: str, peer: str, item: object, field: str = "ns") -> float:
        """How many times as fast as `peer` full protection is."""
        return (self.median(f"{work}/{peer}/{item}", field)
                / self.median(f"{work}/full/{item}", field))


class Results:
    def __init__(self, folder: Path) -> None:
        self.latency = Part(folder, "latency")
        self.current = Part(folder, "release-current")
        self.released = Part(folder, "release-0.2.0")
        self.scaling = Part(folder, "scaling")
        self.tuning = Part(folder, "tuning")
        self.upkeep = Part(folder, "upkeep")
        self.structures = Part(folder, "structures")
        self.policies = Part(folder, "policies")

    def measured(self) -> dict[str, Part]:
        return {name: part for name, part in vars(self).items() if part}


def geometric_mean(values: Iterable[float]) -> float:
    return math.exp(statistics.fmean(map(math.log, values)))


def size_label(size: int) -> str:
    for unit, name in ((1 << 20, "MiB"), (1 << 10, "KiB")):
        if size >= unit:
            return f"{size // unit} {name}"
    return f"{size} B"
