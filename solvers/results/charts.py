"""Panels, and the charts that are drawn from results alone. They need matplotlib."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from sparsegrid.solvers.arrays import FloatArray
from sparsegrid.solvers.results.table import Table
from sparsegrid.solvers.results.variables import known_names

PANELS = 6  # unless the variables are named
STYLES = ("-", "--", "-.", ":")  # so that solutions differ in black and white too
_BINS = 60
_TAIL = 1e-3  # of the mass: a histogram leaves out so much at each end
_ATOM = 0.002  # of the mass: so much at a limit is said in words


class Line(NamedTuple):
    label: str
    table: Table  # with a column "period", and perhaps NAME_low and NAME_high
    names: Sequence[str]
    levels: Mapping[str, float] = {}  # to draw as dotted lines


def panels(names: Sequence[str], across: str, size: tuple[float, float] = (3.9, 2.9)) -> tuple[Any, dict[str, Any]]:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("plots need matplotlib; run `pip install matplotlib`") from None
    columns = 2 if len(names) == 4 else min(len(names), 3)
    rows = math.ceil(len(names) / columns)
    figure = pyplot.figure(figsize=(max(size[0] * columns, 5.5), size[1] * rows + 0.6), layout="constrained")
    found = {
        name: figure.add_subplot(rows, columns, 1 + place, xlabel=across, ylabel=name)
        for place, name in enumerate(names)
    }
    for panel in found.values():
        panel.grid(alpha=0.25)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, found


def chosen(known: Iterable[str], variables: Sequence[str] | None) -> list[str]:
    known = list(known)
    return (
        known_names("variable", variables or (), known) or [name for name in known if name != "markov_state"][:PANELS]
    )


def shared(groups: Sequence[Iterable[str]]) -> list[str]:
    """The names that all have."""
    first, *others = map(list, groups)
    return [name for name in first if all(name in other for other in others)]


def legend(figure: Any, handles: Mapping[str, Any], groups: int = 1) -> None:
    """Under the panels, in as many columns as fit."""
    most = len(handles) if len(handles) <= 4 else 3 if groups == 1 else groups
    for columns in range(most, 0, -1) if len(handles) > 1 else ():
        if columns % groups and columns > 1:  # each solution keeps to its own columns
            continue
        made = figure.legend(handles.values(), handles.keys(), loc="outside lower center", ncols=columns, frameon=False)
        if columns == 1 or made.get_window_extent().width <= figure.bbox.width:
            return
        made.remove()


def over_time(lines: Sequence[Line], variables: Sequence[str] | None, across: str) -> Any:
    figure, found = panels(chosen(shared([line.names for line in lines]), variables), across)
    handles = {}
    for name, panel in found.items():
        panel.xaxis.get_major_locator().set_params(integer=True)
        for place, (label, table, names, levels) in enumerate(lines):
            colour = f"C{place}"
            (handles[label],) = panel.plot(
                table["period"],
                table[name],
                STYLES[place % len(STYLES) if label else 0],
                color=colour,
                linewidth=1.5 if len(table) < 100 else 1,
                label=label,
            )
            if f"{name}_low" in table and f"{name}_low" not in names:
                panel.fill_between(
                    table["period"], table[f"{name}_low"], table[f"{name}_high"], color=colour, alpha=0.18, lw=0
                )
            if name in levels:
                panel.axhline(levels[name], color=colour, linestyle=":", linewidth=1)
    legend(figure, handles)
    return figure


def histograms(samples: Mapping[str, Mapping[str, tuple[FloatArray, FloatArray]]]) -> Any:
    """For each label and variable: its values in rising order, and the mass at each."""
    figure, found = panels(list(next(iter(samples.values()))), "")
    handles = {}
    for name, panel in found.items():
        own = [each[name] for each in samples.values()]
        ends = np.array(
            [x[np.searchsorted(np.cumsum(mass), [_TAIL, 1 - _TAIL]).clip(0, len(x) - 1)] for x, mass in own]
        )
        low, high, few = ends.min(), ends.max(), max(len(x) for x, _ in own) <= _BINS
        for place, (label, (x, mass)) in enumerate(zip(samples, own, strict=True)):
            style = {"color": f"C{place}", "linestyle": STYLES[place % len(STYLES)]}
            if few or low == high:
                handles[label] = panel.vlines(x, 0, mass, **style)
                continue
            edges = np.linspace(low, high, _BINS + 1)
            below = np.interp(edges, x, np.cumsum(mass) - mass / 2, left=0)
            below[0] = 0 if low == x[0] else below[0]
            panel.stairs(np.diff(below) / np.diff(edges), edges, fill=True, alpha=0.15, color=style["color"], lw=0)
            handles[label] = panel.stairs(np.diff(below) / np.diff(edges), edges, linewidth=1.3, **style)
            if mass[0] > _ATOM and x[1] - x[0] < _TAIL * (edges[1] - low):
                panel.text(
                    0.98,
                    0.97 - 0.09 * place,
                    f"{mass[0]:.1%} at {x[0]:.3g}",
                    ha="right",
                    va="top",
                    color=style["color"],
                    transform=panel.transAxes,
                )
        panel.set(xlabel=name, ylabel="share" if few or low == high else "density", ylim=(0, None))
    legend(figure, handles)
    return figure


def lorenz_curves(curves: Mapping[str, Mapping[str, FloatArray]]) -> Any:
    """For each label and variable: the shares held, at evenly spaced shares of the population."""
    figure, found = panels(list(next(iter(curves.values()))), "share of the population", (3.6, 3.4))
    handles = {}
    for name, panel in found.items():
        panel.plot([0, 1], [0, 1], color="grey", linewidth=0.8)
        for place, (label, own) in enumerate(curves.items()):
            (handles[label],) = panel.plot(np.linspace(0, 1, len(own[name])), own[name], STYLES[place % len(STYLES)])
        panel.set(ylabel=f"share of {name}", xlim=(0, 1))
    legend(figure, handles)
    return figure
