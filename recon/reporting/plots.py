"""Plots as PNG bytes. pyplot is never imported, so the caller's backend is left alone."""

import io
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

Curve = tuple[np.ndarray, np.ndarray]  # x and y
Series = dict[str, Curve]
WHOLE = (0.2, 0.15, 0.77, 0.75)  # The place of a figure's only axes.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#7B3294", "#B8860B", "#56B4E9", "#CC79A7", "#555555")


def stacked(curves: Sequence[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    """The longest abscissa, and every curve on it. A histogram that ends early goes on as zero."""
    x = max((x for x, _ in curves), key=len)
    return x, np.array([np.pad(y, (0, len(x) - len(y))) for _, y in curves])


def mean_curve(ys: np.ndarray) -> np.ndarray:
    """The mean over the curves that have a value at each point."""
    return np.ma.masked_invalid(ys).mean(axis=0).filled(np.nan)


def plot(
    title: str,
    x_label: str,
    lines: Sequence[Series],
    samples: Sequence[Series] = (),
    scales: Mapping[str, str] | None = None,
    legend: tuple[str, str] = ("original", "samples"),
    marks: Sequence[float] = (),
) -> bytes:
    """The mean of `lines` drawn solid, and `samples` as a dashed mean inside their whole range.

    Curves that agree hide each other, so their difference is drawn below. Each of `marks` gets
    an upright line.
    """
    figure = _figure(3.9 if samples else 3.0)
    axes = figure.add_axes((0.2, 0.37, 0.77, 0.55) if samples else WHOLE, title=title, **(scales or {}))
    below = figure.add_axes((0.2, 0.115, 0.77, 0.22), sharex=axes) if samples else axes
    below.set_xlabel(x_label)
    last = 0.0
    for k, name in enumerate(lines[0]):
        colour, means = COLOURS[k % len(COLOURS)], []
        for group, style in ((lines, "-"), (samples, "--")):
            if not (curves := [series[name] for series in group if name in series]):
                continue
            x, ys = stacked(curves)
            label = name if style == "-" and len(lines[0]) > 1 else None
            means.append((x, mean_curve(ys)))
            axes.plot(*means[-1], style, color=colour, linewidth=1.2, label=label)
            if style == "--":
                axes.fill_between(x, ys.min(axis=0), ys.max(axis=0), color=colour, alpha=0.13, lw=0)
            sizes = np.abs(np.nan_to_num(ys)).max(axis=0)
            last = max(last, x[sizes >= 1e-3 * sizes.max(initial=0)].max(initial=0))
        if len(means) == 2:
            below.plot(*_difference(*means), color=colour, linewidth=1.2)
    for mark in marks:
        axes.axvline(mark, color=COLOURS[1], linewidth=1.2)
    if samples:
        for style, label in zip(("-", "--"), legend, strict=True):
            axes.plot([], [], style, color="#444444", linewidth=1.2, label=label)
        below.axhline(0, color="#999999", linewidth=0.6, zorder=0)
        below.set_ylabel("difference")
        axes.tick_params(labelbottom=False)
    if last and not scales and axes.get_xlim()[1] > 1.3 * last:  # Leave out a long tail of zeros.
        axes.set_xlim(-0.03 * last, 1.05 * last)
    return _png(figure)


def scatter(
    title: str,
    x_label: str,
    y_label: str,
    groups: Mapping[str, Sequence[tuple[float, float]]],
    lines: Series | None = None,
) -> bytes:
    """The points of the first group as rings, and those of the second as dots."""
    figure = _figure(3.0)
    axes = figure.add_axes(WHOLE, title=title, xlabel=x_label, ylabel=y_label)
    for (name, points), colour, fill in zip(groups.items(), COLOURS, ("none", "full"), strict=False):
        if points:
            axes.plot(*np.transpose(points), "o", color=colour, fillstyle=fill, markersize=4.5, label=name)
    for name, curve in (lines or {}).items():
        axes.plot(*curve, color="#444444", linewidth=1, label=name)
    return _png(figure)


def error_bars(
    title: str, x_label: str, y_label: str, series: Mapping[str, Sequence[tuple[float, ...]]]
) -> bytes:
    """Each point is x, y and the two ends of its bar. x is logarithmic, and the series stand side by side."""
    figure = _figure(3.0)
    axes = figure.add_axes(WHOLE, title=title, xlabel=x_label, ylabel=y_label, xscale="log")
    for k, (name, points) in enumerate(series.items()):
        x, y, low, high = np.ma.masked_invalid(points).T
        style = {"color": COLOURS[k], "linewidth": 1.2, "markersize": 4, "capsize": 2, "label": name or None}
        axes.errorbar(x * 1.04**k, y, abs(np.ma.stack([y - low, high - y])), fmt="o-", **style)
    sides = sorted({point[0] for points in series.values() for point in points})
    axes.set_xticks(sides, [f"{side:.0f}" for side in sides])
    axes.set_xticks([], minor=True)
    return _png(figure)


def strips(title: str, groups: Mapping[str, np.ndarray]) -> bytes:
    """Each group's values as a column of dots."""
    figure = _figure(3.0)
    axes = figure.add_axes(WHOLE, title=title, xlim=(-0.6, len(groups) - 0.4))
    for k, values in enumerate(groups.values()):
        axes.plot(k + np.linspace(-0.12, 0.12, len(values)), values, "o", color=COLOURS[k], markersize=4.5)
    axes.set_xticks(range(len(groups)), groups, parse_math=False)
    return _png(figure)


def _difference(first: Curve, second: Curve) -> Curve:
    """The second less the first. Where their abscissae differ, it is on that of the first."""
    shared = min(len(first[0]), len(second[0]))
    if not np.allclose(first[0][:shared], second[0][:shared]):
        return first[0], np.interp(first[0], *second, np.nan, np.nan) - first[1]
    x, (ours, other) = stacked([first, second])
    return x, other - ours


def _figure(height: float) -> Any:
    from matplotlib.figure import Figure

    return Figure(figsize=(4.2, height), dpi=150)


def _png(figure: Any) -> bytes:
    for axes in figure.axes:
        _finish(axes)
    stream = io.BytesIO()
    figure.savefig(stream, format="png", metadata={"Software": None}, pil_kwargs={"compress_level": 3})
    return stream.getvalue()


def _finish(axes: Any) -> None:
    from matplotlib.ticker import NullFormatter

    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=8)
    for axis in (axes.xaxis, axes.yaxis):
        if axis.get_scale() == "linear":
            axis.get_major_locator().set_params(nbins=min(axis.get_tick_space(), 5))
    # Labels such as 1.25 × 10⁻¹ would not fit in the margin.
    axes.yaxis.set_major_formatter(lambda value, _: f"{round(value, 14):.4g}".replace("e-0", "e-"))
    axes.yaxis.set_minor_formatter(NullFormatter())
    # Left to place the title and the labels itself, Matplotlib lays out every tick three more times.
    axes.set_title(axes.get_title(), fontsize=10, y=1)
    figure, box = axes.figure, axes.get_position()
    axes.xaxis.set_label_coords(
        box.x0 + box.width / 2, box.y0 - 0.27 / figure.get_figheight(), figure.transFigure
    )
    axes.yaxis.set_label_coords(0.045, box.y0 + box.height / 2, figure.transFigure)
    axes.xaxis.label.set_fontsize(9)
    axes.yaxis.label.set_fontsize(9)
    if labels := axes.get_legend_handles_labels()[1]:
        for text in axes.legend(fontsize=7, frameon=False, ncols=1 + len(labels) // 7).get_texts():
            text.set_parse_math(False)  # A group's name may have dollar signs.
