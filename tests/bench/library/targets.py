"""The project's speed targets for full protection, and whether the results meet them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from results import (RELEASE_SIZES, SCALING_SIZES, STRUCTURES, Part, Results, geometric_mean,
                     size_label)

PLAIN = "× plain"
REPLICATED = "× replicated"


@dataclass(frozen=True)
class Bound:
    measured: float
    limit: float
    unit: str
    is_ceiling: bool = False

    def cells(self) -> list[str]:
        wanted = f"{'≤' if self.is_ceiling else '≥'} {self.limit:g}{self.unit}"
        if math.isnan(self.measured):
            return [wanted, "–", "not run"]
        holds = self.measured <= self.limit if self.is_ceiling else self.measured >= self.limit
        return [wanted, f"{self.measured:.2f}", "yes" if holds else "**no**"]


Target = tuple[str, Bound, Bound | None]  # the work, what it must reach, and what it aims for


def _latency_targets(part: Part) -> Iterator[Target]:
    small = (64, 256, 1024, 4096)
    for size in small:
        ratio = part.speedup("overwrite", "pmemobj", size)
        yield f"Overwrite, {size_label(size)}", Bound(ratio, 1, PLAIN), Bound(ratio, 1.5, PLAIN)
    for work, sizes in (("overwrite", (16384,)), ("alloc", small), ("free", small)):
        for size in sizes:
            yield (f"{work.capitalize()}, {size_label(size)}",
                   Bound(part.speedup(work, "replica", size), 1, REPLICATED),
                   Bound(part.speedup(work, "pmemobj", size), 1, PLAIN))


def structure_speedup(part: Part, peer: str) -> float:
    """The geometric mean over the inserts and the removes of each structure."""
    return geometric_mean(part.speedup("structure", peer, name, field)
                          for name in STRUCTURES for field in ("insert_ns", "remove_ns"))


def targets(results: Results) -> Iterator[Target]:
    for size in RELEASE_SIZES:
        case = f"overwrite/full/{size}"
        yield (f"Overwrite, {size_label(size)}",
               Bound(results.released.median(case) / results.current.median(case), 1, "× 0.2.0"),
               Bound(results.current.speedup("overwrite", "replica", size), 1, REPLICATED))
    yield from _latency_targets(results.latency)
    yield ("Six structures, verifying on modification",
           Bound(structure_speedup(results.structures, "replica"), 1.2, REPLICATED),
           Bound(structure_speedup(results.structures, "pmemobj"), 1.2, PLAIN))
    for size in SCALING_SIZES:
        ratio = results.scaling.scaling(f"threads/full/{size}")
        yield (f"Two threads, {size_label(size)}",
               Bound(ratio, 1.7, "× one"), Bound(ratio, 1.9, "× one"))
    upkeep = results.upkeep
    for kind in ("poisoned", "scribbled"):
        ratio = upkeep.median(f"repair/{kind}") / upkeep.median("repair/bare_xor")
        unit = "× a bare XOR"
        yield f"Repair, {kind} page", Bound(ratio, 3, unit, True), Bound(ratio, 1.5, unit, True)
    percent = 100 * (upkeep.median("scrub/full", "bytes_per_second")
                     / upkeep.median("scrub/bare_crc", "bytes_per_second"))
    unit = "% of a bare CRC"
    yield "Scrub, 4 KiB objects", Bound(percent, 20, unit), Bound(percent, 45, unit)
