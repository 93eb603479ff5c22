"""Cost curves and trees on the map. Needs matplotlib, the ``plot`` extra."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
from matplotlib import rc_context
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from obsta_app.networks.topology import Topology
from obsta_app.simulation.results import Run, TwinSlot
from obsta_app.simulation.summary import BOUND, Mean, Summary

_TRUETYPE_FONT_TYPE = 42
COLOURS = {"obsta+": "#0072b2", "obsta": "#56b4e9", "spt": "#d55e00", "st": "#009e73", "greedy": "#cc79a7"}
_OTHER_COLOURS = ("#e69f00", "#000000", "#8c564b", "#7f7f7f", "#6a3d9a")
# Each line is thinner than the one before and has its own dashes and marker, so that none hides another.
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
_MARKERS = "os^Dvx+"
_MAX_LABELLED_NODES = 40
CURVES = ("total_cost", "tree_cost", "rerouting_cost")
# Above this node count a spring layout takes minutes, and NetworkX requires SciPy for it.
_MAX_SPRING_LAYOUT_NODES = 499


def save_figure(figure: Figure, path: Path, dpi: int = 110) -> None:
    """Write ``figure`` to ``path``. PDF and PostScript embed TrueType fonts, since IEEE and ACM reject Type 3."""
    with rc_context({"pdf.fonttype": _TRUETYPE_FONT_TYPE, "ps.fonttype": _TRUETYPE_FONT_TYPE}):
        figure.savefig(path, dpi=dpi)


def style_axes(axes: Any, x_label: str, y_label: str, title: str = "") -> None:
    axes.set(xlabel=x_label, ylabel=y_label)
    axes.set_title(title, parse_math=False)
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)


def get_line_style(algorithm: str, index: int) -> dict[str, Any]:
    """Return matplotlib's line properties for ``algorithm`` as series number ``index``."""
    return {
        "label": algorithm.rpartition(":")[2].replace("$", r"\$"),
        "color": COLOURS.get(algorithm, _OTHER_COLOURS[index % len(_OTHER_COLOURS)]),
        "linestyle": _DASHES[index % len(_DASHES)],
        "linewidth": max(1.0, 2.8 - 0.4 * index),
        "marker": _MARKERS[index % len(_MARKERS)],
        "markersize": max(4, 8 - index),
        "fillstyle": "none",
    }


def draw_curves(row: Sequence[Any], summaries: Mapping[str, Summary], title: str) -> None:
    """Draw the mean cumulative costs by slot, with 95% confidence bands, on the three axes of ``row``."""
    for axes, cost in zip(row, CURVES):
        for index, (algorithm, summary) in enumerate(summaries.items()):
            mean, margin = summary.curves[cost].value, summary.curves[cost].margin
            slots, step = np.arange(1, len(mean) + 1), max(1, len(mean) // 5)
            marks = index * step // len(summaries), step
            (line,) = axes.plot(slots, mean, markevery=marks, **get_line_style(algorithm, index))
            if margin is not None:
                axes.fill_between(slots, mean - margin, mean + margin, color=line.get_color(), alpha=0.12, lw=0)
        style_axes(axes, "slot", f"{cost.replace('_', ' ')} so far", title)
    row[0].legend(frameon=False, handlelength=4)


def draw_sweep(axes: Any, points: Mapping[Any, Mapping[str, Summary]], cost: str, parameter: str) -> None:
    """Draw ``cost`` at each value of ``parameter``."""
    means = {value: {name: s.costs[cost] for name, s in summaries.items()} for value, summaries in points.items()}
    _draw_means(axes, means, parameter, cost.replace("_", " "))


def _draw_means(axes: Any, points: Mapping[Any, Mapping[str, Mean]], parameter: str, quantity: str) -> None:
    """Draw each algorithm's means with their 95% confidence intervals. Only numbers are joined by lines."""
    is_categorical = any(isinstance(value, (str, bool)) for value in points)
    values = list(points) if is_categorical else sorted(points)
    ticks, algorithms = np.arange(len(values)) if is_categorical else np.array(values), points[values[0]]
    for index, algorithm in enumerate(algorithms):
        means = [points[value][algorithm] for value in values]
        positions = ticks + is_categorical * 0.5 * ((index + 0.5) / len(algorithms) - 0.5)
        line_style = {**get_line_style(algorithm, index), **({"linestyle": "none"} if is_categorical else {})}
        margins = [mean.margin or 0.0 for mean in means]
        axes.errorbar(positions, [mean.value for mean in means], margins, capsize=3, elinewidth=0.8, **line_style)
    style_axes(axes, parameter, quantity)
    axes.set_xticks(
        ticks, [Path(str(value)).name if is_categorical else f"{value:g}" for value in values], parse_math=False
    )


def plot_costs(path: Path, title: str, swept: Sequence[str], points: Mapping[Any, Mapping[str, Summary]]) -> None:
    """Plot the costs against time, or against ``swept[0]`` with a row for each value of ``swept[1]``."""
    rows = list(dict.fromkeys(point[1:] for point in points))
    figure = Figure(figsize=(13, 3.8 * len(rows)), layout="constrained")
    grid = figure.subplots(len(rows), 3, squeeze=False, sharey="col")
    if not swept:
        draw_curves(grid[0], points[()], title)
    for row, second in zip(grid, rows) if swept else ():
        for axes, cost in zip(row, CURVES):
            draw_sweep(
                axes,
                {point[0]: summaries for point, summaries in points.items() if point[1:] == second},
                cost,
                swept[0],
            )
            axes.set_title(f"{swept[1]} = {second[0]}" if second else "", parse_math=False)
    if swept:
        figure.legend(*grid[0][0].get_legend_handles_labels(), loc="outside right upper", frameon=False, handlelength=4)
    save_figure(figure, path)


def plot_ratios(
    path: Path, title: str, swept: Sequence[str], points: Mapping[Any, Mapping[str, Summary]], reference: str
) -> None:
    """Plot the total costs as multiples of ``reference``, an algorithm or BOUND, on the same sample."""
    name = "the lower bound" if reference == BOUND else get_line_style(reference, 0)["label"]
    quantity = f"total cost / {name}"
    panels = list(dict.fromkeys(point[1:] for point in points))
    figure = Figure(figsize=(2 + 4.5 * len(panels), 3.8), layout="constrained")
    row = figure.subplots(1, len(panels), squeeze=False, sharey=True)[0]
    for axes, second in zip(row, panels):
        means = {
            point[0] if point else title: {name: summary.ratios[reference] for name, summary in summaries.items()}
            for point, summaries in points.items()
            if point[1:] == second
        }
        axes.axhline(1, color="#444444", linewidth=0.8)
        _draw_means(axes, means, swept[0] if swept else "", quantity)
        axes.set_title(f"{swept[1]} = {second[0]}" if second else "", parse_math=False)
    figure.legend(*row[0].get_legend_handles_labels(), loc="outside right upper", frameon=False, handlelength=4)
    save_figure(figure, path)


def plot_trees(path: Path, topology: Topology, runs: Sequence[Run]) -> None:
    """Plot the last tree of each of ``runs``. A layout is computed if node coordinates are missing."""
    graph = topology.graph
    positions = nx.get_node_attributes(graph, "position")
    if any(node not in positions and graph.degree[node] for node in graph) or not positions:
        positions = _compute_layout(graph, runs[0])
    figure = Figure(figsize=(4.6 * len(runs), 5.2), layout="constrained")
    for index, (axes, run) in enumerate(zip(figure.subplots(1, len(runs), squeeze=False)[0], runs)):
        slot, colour = run.slots[-1], get_line_style(run.algorithm, index)["color"]
        for node, position in positions.items() if len(graph) <= _MAX_LABELLED_NODES else ():
            name = graph.nodes[node].get("name", str(node))
            axes.annotate(name, position, (5, 5), textcoords="offset points", fontsize=8, parse_math=False)
        twin = slot.twin.edges if isinstance(slot, TwinSlot) else []
        for edges, edge_colour, width in (
            (graph.edges, "#d4d7dc", 0.7),
            (twin, "#d9a5ec", 4.5),
            (slot.tree.edges, colour, 2.0),
        ):
            axes.add_collection(
                LineCollection([(positions[a], positions[b]) for a, b in edges], color=edge_colour, lw=width)
            )
        for label, nodes, symbol in (
            ("branch", slot.tree.branch_nodes[1:], {"marker": "s", "s": 42, "facecolor": "white", "edgecolor": colour}),
            ("member", slot.members, {"s": 16, "color": "#222222"}),
            ("source", [run.source], {"marker": "*", "s": 220, "facecolor": "#f0b400", "edgecolor": "#222222"}),
        ):
            points = np.array([positions[node] for node in nodes if node in positions]).reshape(-1, 2)
            axes.scatter(points[:, 0], points[:, 1], label=label, zorder=3, **symbol)
        axes.set(title=f"{run.algorithm}: tree cost {slot.tree_cost:,.1f}", aspect="equal")
        axes.axis("off")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    save_figure(figure, path)


def _compute_layout(graph: nx.Graph, run: Run) -> dict[Any, Any]:
    if len(graph) <= _MAX_SPRING_LAYOUT_NODES:
        return nx.spring_layout(graph, weight=None, seed=1, iterations=200)
    layers = list(nx.bfs_layers(graph, run.source))
    unreachable = set(graph).difference(*layers)
    return nx.shell_layout(graph, [*layers, list(unreachable)] if unreachable else layers)
