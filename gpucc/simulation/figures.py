"""The paper's figures, redrawn. Lines are ours, and rings are the published points. Needs Matplotlib."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import NullFormatter

from gpucc.files import replacing
from gpucc.simulation.replication import Choice, Point, published_choices, published_delays

_POLICIES = {"uniform": "#c8372d", "optimal": "#2a78b5", "ideal": "#3a9a5c", "adaptive": "#111111"}
_PARTS = {
    "encode": ("encoding", "#c8372d"),
    "link_in": ("incoming link", "#2a78b5"),
    "link_out": ("outgoing link", "#8b5fbf"),
    "decode": ("decoding", "#f0a02a"),
    "compute": ("queueing and computing", "#3a9a5c"),
    "all": ("all stages", "#111111"),
}
_ZOOM = (280, 900)


def draw_code_choice(ours: Sequence[Choice], folder: Path) -> Path:
    figure = Figure(figsize=(12, 4.2), layout="constrained")
    valid, pooled, delay = figure.subplots(1, 3)
    published = published_choices()[::3]
    columns = [(pooled, "pooled_rate", _PARTS["all"][1])]
    for part, (_, colour) in _PARTS.items():
        columns.append((delay, "delay_total" if part == "all" else f"delay_{part}", colour))
        if part != "compute":
            columns.append((valid, f"valid_{part}", colour))
    for axes, column, colour in columns:
        axes.plot([row["s"] for row in ours], [row[column] for row in ours], color=colour, linewidth=1.2)
        _rings(axes, [row["s"] for row in published], [row[column] for row in published], colour, size=4)
    valid.set(title="Valid workers, of 150", xlabel="s", xlim=(0, 51))
    pooled.set(title="Selected workers' rate / arrival rate", xlabel="s", xlim=(0, 51))
    delay.set(title="Predicted delay (time steps)", xlabel="s", xlim=(0, 51), yscale="log")
    return _save(figure, dict(_PARTS.values()), "gpucc", folder / "code-choice.png")


def draw_delays(ours: Sequence[Point], folder: Path) -> list[Path]:
    return [
        _delays(ours, "load", "load: operations computed / needed", folder / "delay-vs-load.png"),
        _delays(ours, "redundancy", "redundancy Ω", folder / "delay-vs-redundancy.png"),
    ]


def _delays(ours: Sequence[Point], field: str, label: str, path: Path) -> Path:
    figure = Figure(figsize=(10, 7), layout="constrained")
    published = published_delays()
    for purge, (whole, zoom) in enumerate(figure.subplots(2, 2, sharex="col", sharey="row").T):
        for policy, colour in _POLICIES.items():
            mine, theirs = ([p for p in points if p[:2] == (policy, purge)] for points in (ours, published))
            for axes in whole, zoom:
                axes.plot([getattr(p, field) for p in mine], [p.mean_delay for p in mine], ".-", color=colour)
                _rings(axes, [getattr(p, field) for p in theirs], [p.mean_delay for p in theirs], colour)
            if field == "redundancy" and policy == "optimal" and mine and mine[0].mean_delay_ci:
                low, high = zip(*(p.mean_delay_ci or () for p in mine), strict=True)
                zoom.fill_between([p.redundancy for p in mine], low, high, color=colour, alpha=0.12, lw=0)
        whole.set(title="With purging" if purge else "Without purging", yscale="log")
        whole.yaxis.set(major_formatter="{x:,.0f}", minor_formatter=NullFormatter())
        zoom.set(xlabel=label, ylim=_ZOOM)
        if not purge:
            whole.set_ylabel("mean in-order delay (time steps)")
            zoom.set_ylabel("the same, enlarged")
    return _save(figure, _POLICIES, "gpucc", path)


def _rings(axes: Any, x: Sequence[float], y: Sequence[float], colour: str, size: float = 6) -> None:
    axes.plot(x, y, "o", markerfacecolor="none", markersize=size, color=colour)


def _save(figure: Figure, colours: dict[str, str], ours: str, path: Path) -> Path:
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
    handles = [Line2D([], [], color=colour, linewidth=5, label=name) for name, colour in colours.items()]
    handles.append(Line2D([], [], color="grey", label=ours))
    handles.append(Line2D([], [], color="grey", ls="", marker="o", mfc="none", label="Cohen et al."))
    figure.legend(handles=handles, loc="outside lower center", ncols=len(handles), frameon=False, fontsize=8)
    with replacing(path) as stream:
        figure.savefig(stream, format="png", dpi=110)
    return path
