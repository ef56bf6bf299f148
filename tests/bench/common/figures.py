"""Reads the samples that harness.py saves, and takes medians."""

import json
import math
import statistics
from collections.abc import Iterable
from pathlib import Path

from report import number, table


class Figures:
    """What each part last measured. The rest is NaN."""

    def __init__(self, folder: Path, parts: Iterable[str]) -> None:
        self.contexts: dict[str, dict[str, str]] = {}
        self._samples: dict[str, list[float]] = {}
        for part in parts:
            if (path := folder / f"{part}.json").exists():
                document = json.loads(path.read_text())
                self.contexts[part] = document["context"]
                self._samples |= document["samples"]

    def median(self, case: str) -> float:
        return statistics.median(self._samples.get(case, [math.nan]))

    def greatest(self, case: str) -> float:
        return max(self._samples.get(case, [math.nan]))

    def ratio(self, work: str, one: str, other: str) -> float:
        return self.median(f"{work}/{one}") / self.median(f"{work}/{other}")

    def cell(self, case: str, digits: int = 0, unit: float = 1) -> str:
        """The median, and half the range as a share of it."""
        samples, middle = self._samples.get(case, []), self.median(case)
        text = number(middle / unit, digits)
        if len(samples) < 2 or middle == 0:
            return text
        return f"{text} ±{(max(samples) - min(samples)) / 2 / middle:.0%}"

    def context_table(self) -> str:
        columns = list(next(iter(self.contexts.values())))
        return table(["Part", *columns], ([part, *(context[column] for column in columns)]
                                          for part, context in self.contexts.items()))
