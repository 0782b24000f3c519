"""Plots as PNG bytes. pyplot is never imported, so the caller's backend is left alone."""

import io
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

Series = dict[str, tuple[np.ndarray, np.ndarray]]  # Curves by name, each as (x, y).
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

    Each of `marks` gets an upright line.
    """
    from matplotlib.figure import Figure

    figure = Figure(figsize=(4.2, 3.0), dpi=150)
    axes = figure.add_axes((0.15, 0.15, 0.82, 0.75), title=title, xlabel=x_label, **(scales or {}))  # type: ignore[call-overload]
    last = 0.0
    for k, name in enumerate(lines[0]):
        colour = COLOURS[k % len(COLOURS)]
        for group, style in ((lines, "-"), (samples, "--")):
            if not (curves := [series[name] for series in group if name in series]):
                continue
            x, ys = stacked(curves)
            label = name if style == "-" and len(lines[0]) > 1 else None
            axes.plot(x, mean_curve(ys), style, color=colour, linewidth=1.2, label=label)
            if style == "--":
                axes.fill_between(x, ys.min(axis=0), ys.max(axis=0), color=colour, alpha=0.13, lw=0)
            sizes = np.abs(np.nan_to_num(ys)).max(axis=0)
            last = max(last, x[sizes >= 1e-3 * sizes.max(initial=0)].max(initial=0))
    for mark in marks:
        axes.axvline(mark, color=COLOURS[1], linewidth=1.2)
    if samples:
        for style, label in zip(("-", "--"), legend, strict=True):
            axes.plot([], [], style, color="#444444", linewidth=1.2, label=label)
    if last and not scales and axes.get_xlim()[1] > 1.3 * last:  # Leave out a long tail of zeros.
        axes.set_xlim(-0.03 * last, 1.05 * last)
    _finish(axes)
    stream = io.BytesIO()
    figure.savefig(stream, format="png", metadata={"Software": None})
    return stream.getvalue()


def _finish(axes: Any) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=8)
    axes.title.set_fontsize(10)
    axes.xaxis.label.set_fontsize(9)
    if labels := axes.get_legend_handles_labels()[1]:
        axes.legend(fontsize=7, frameon=False, ncols=1 + len(labels) // 7)
