"""Draw the gallery's figures: `make gallery`, or name some models.

Each model is solved with no options. A line runs through each reference state, and circles mark the references.
"""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from gallery import Reference, model_of, references, variables
from matplotlib.figure import Figure


class Layout(NamedTuple):
    x: str  # the state that varies
    span: tuple[float, float]
    x_label: str
    panels: dict[str, str]  # each variable's title
    line_label: Callable[[Reference], str] = lambda _: "sparsegrid"  # a line without one is left out
    reach: float = np.inf  # how far a line goes from its reference state, where the states move together


LAYOUTS = {
    "rbc_labour": Layout(
        "k", (7.5, 11.5), "capital", {"c": "Consumption", "n": "Hours"}, lambda r: f"productivity {r.state['z']:+.0%}"
    ),
    "search_matching": Layout(
        "z", (-0.08, 0.08), "log productivity", {"theta": "Vacancies per unemployed", "job": "Value of a filled job"}
    ),
    "storage": Layout("available", (0.88, 1.5), "harvest plus old stocks", {"price": "Price", "stock": "Stocks"}),
    "bianchi": Layout(
        "b",
        (-1.0, -0.65),
        "bonds",
        {"cT": "Consumption of tradables", "b_next": "Next year's bonds"},
        lambda r: {0: "lowest income", 5: "below the mean", 10: "above the mean"}[r.markov_state],
    ),
    "jermann": Layout(
        "z",
        (-0.08, 0.09),
        "log productivity",
        {"c": "Consumption", "rf": "Gross safe rate, per quarter"},
        lambda r: f"capital {r.state['k']:g}, habit {r.state['c_last']:g}",
        reach=0.03,
    ),
    "heaton_lucas": Layout(
        "w",
        (0, 1),
        "first agent's share of wealth",
        {"ps": "Price of the stock", "pb": "Price of the bond"},
        lambda r: {0: "low dividend", 2: "high dividend"}[r.markov_state],
    ),
    "cake_eating": Layout("cake", (0.05, 2.5), "cake left", {"value": "Value", "c": "Consumption"}),
    "rust_bus": Layout(
        "mileage",
        (0, 89),
        "mileage, in 5,000 miles",
        {"chance_replace": "Chance of a new engine this month", "value": "Value"},
    ),
    "retirement": Layout(
        "m",
        (5, 330),
        "wealth",
        {"c_work": "Consumption, if working", "value": "Value"},
        lambda r: {0: "20 periods left", 10: "10 periods left"}.get(r.period, ""),
    ),
    "life_cycle_portfolio": Layout(
        "m",
        (1.5, 14),
        "cash on hand, over permanent income",
        {"c": "Consumption, over permanent income", "share": "Share of stocks"},
        lambda r: f"age {20 + r.period}",
    ),
    "huggett": Layout(
        "a", (-0.15, 1.2), "wealth", {"c": "Consumption", "value": "Value"}, lambda r: f"income 0.{r.markov_state + 1}"
    ),
    "merton": Layout("w", (0.8, 9), "wealth", {"value": "Value", "c": "Consumption"}),
    "skiba": Layout("k", (0.1, 5.5), "capital", {"c": "Consumption", "value": "Value"}),
    "american_put": Layout(
        "price",
        (28, 52),
        "price of the stock",
        {"value": "Price of the put"},
        lambda r: f"{12 - 12 * r.state['t']:g} months left",
    ),
}


def draw(name: str, layout: Layout) -> Figure:
    model, along = model_of(name), np.linspace(*layout.span, 800)
    solution = model.solve(verbose=False)
    print(name, "is accurate" if solution.accurate else "IS NOT ACCURATE")
    shown = [r for r in references(name) if layout.line_label(r) and along[0] <= r.state[layout.x] <= along[-1]]
    lines = {layout.line_label(reference): reference for reference in shown}
    figure = Figure(figsize=(4 * len(layout.panels) + 0.4, 3), layout="constrained")
    panels = figure.subplots(1, len(layout.panels), squeeze=False)[0]
    for axes, (variable, title) in zip(panels, layout.panels.items(), strict=True):
        for label, through in lines.items():
            near = along[abs(along - through.state[layout.x]) <= layout.reach]
            found = variables(model, solution, through.state | {layout.x: near}, through.markov_state, through.period)
            axes.plot(near, found[variable], label=label)
        known = [r for r in shown if r.variable == variable]
        axes.plot([r.state[layout.x] for r in known], [r.value for r in known], "ko", mfc="none", label="reference")
        axes.set(title=title, xlabel=layout.x_label)
        axes.locator_params(nbins=6)
        axes.spines[["top", "right"]].set_visible(False)
    panels[0].legend(frameon=False, fontsize="small")
    return figure


if __name__ == "__main__":
    for name in sys.argv[1:] or LAYOUTS:
        draw(name, LAYOUTS[name]).savefig(Path(__file__).parents[1] / "gallery" / f"{name}.png", dpi=90)
