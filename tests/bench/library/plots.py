"""Draws the report's plots as SVG."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import matplotlib  # type: ignore[import]
from matplotlib.figure import Figure  # type: ignore[import]

# The peers are grey, so that they look the same in every plot.
COLOURS = {"pmemobj": "#b0b0b0", "replica": "#505050", "none": "#56b4e9", "ml": "#0072b2",
           "mlp": "#009e73", "mlpc": "#e69f00", "full": "#d55e00", "apart": "#0072b2",
           "scrub_10": "#56b4e9", "scrub_20": "#0072b2", "every_access": "#009e73"}


@dataclass(frozen=True)
class Panel:
    title: str
    groups: Sequence[str]
    series: Mapping[str, Sequence[float]]  # one value for each group


def draw(path: Path, axis_label: str, panels: Sequence[Panel]) -> None:
    """Grouped bars, with a line at 1."""
    matplotlib.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "pangolin", "font.size": 9})
    figure = Figure(figsize=(8, 0.5 + 2 * len(panels)), layout="constrained")
    for axes, panel in zip(figure.subplots(len(panels), squeeze=False)[:, 0], panels):
        width = 0.8 / len(panel.series)
        places = range(len(panel.groups))
        for index, (name, values) in enumerate(panel.series.items()):
            shift = (index + 0.5) * width - 0.4
            axes.bar([place + shift for place in places], values, width, label=name,
                     color=COLOURS[name])
        axes.axhline(1, color="black", linewidth=0.6)
        axes.set_xticks(places, panel.groups)
        axes.set_title(panel.title, loc="left")
        axes.spines[["top", "right"]].set_visible(False)
    figure.axes[0].legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    figure.supylabel(axis_label, fontsize=9)
    figure.savefig(path, metadata={"Date": None})
