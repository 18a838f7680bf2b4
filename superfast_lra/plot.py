"""Pictures of results and audits. Needs the `plot` extra. Each draws on `ax` (or `figure`), or on a new pyplot one."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from storage_adapters._internal import Array, Coordinate, Labels, LongArray, calendar_fields, decoded, is_time, require

from ._api.audit import Audit
from ._api.result import Result
from ._api.scaling import Scaling

__all__ = ["components", "convergence", "read_map", "scaling", "scores", "spectrum"]

_INK, _ACCENT = "#1f5fa8", "#d1603d"
_MOST_POINTS, _MOST_LINES = 30_000, 100_000


def _pyplot() -> Any:
    return require("matplotlib.pyplot", "plot", "plotting")


def _axes(ax: Any, **labels: Any) -> Any:
    ax = ax or _pyplot().subplots(layout="constrained")[1]
    ax.set(**labels)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def spectrum(result: Result, ax: Any = None) -> Any:
    """The singular values, with their error bars."""
    ax = _axes(ax, title="Spectrum", xlabel="component", ylabel="singular value")
    ax.plot(np.arange(1, result.rank + 1), result.s, "o-", color=_INK, markersize=4)
    bars = result.s * np.minimum(result.uncertainty.values, 1)
    ax.vlines(np.arange(1, result.rank + 1), result.s - bars, result.s + bars, color=_ACCENT)
    ax.xaxis.get_major_locator().set_params(integer=True)
    if result.s[0] > 30 * result.s[-1] > 0:
        ax.set_yscale("log")
    else:
        ax.set_ylim(bottom=0)
    return ax


def convergence(result: Result, ax: Any = None) -> Any:
    """The estimated excess after each round or pass, against the bytes read by then."""
    ax = _axes(ax, title="Convergence", xlabel="bytes read, % of those stored", ylabel="estimated excess", yscale="log")
    shares = [100 * stage.bytes / result.stored_bytes for stage in result._stages]
    values = [min(max(stage.excess, 1e-12), 1e3) for stage in result._stages]
    ax.plot(shares, values, "o-", color=_INK)
    for stage, x, y in list(zip(result._stages, shares, values, strict=True))[:: -(-len(shares) // 8) or 1]:
        ax.annotate(stage.name, (x, y), xytext=(6, 3), textcoords="offset points", fontsize=8, parse_math=False)
    ax.axhline(result._request.excess, color=_ACCENT, linestyle="--", label="target")
    ax.set_xlim(0, 1.25 * max(shares, default=1) or 1)
    ax.margins(y=0.12)
    ax.legend(frameon=False)
    return ax


def read_map(item: Result | Audit, ax: Any = None) -> Any:
    """How many times over each part of the store was fetched."""
    ax = _axes(ax, title="Chunks touched", xlabel="column, in storage order", ylabel="row")
    counts, (m, n) = item.read_map if isinstance(item, Audit) else item._read_map, item.shape
    colours = require("matplotlib", "plot", "plotting").colormaps["Blues"].with_extremes(bad="#f2f2f2")
    top = math.ceil(max(1, counts.max()) - 1e-9)
    shown = np.ma.masked_equal(counts, 0)
    image = ax.imshow(
        shown, colours, vmin=-top / 2, vmax=top, aspect="auto", extent=(0, n, m, 0), interpolation="nearest"
    )
    ax.figure.colorbar(image, ax=ax, label="times read (grey: never)").ax.set_ylim(0, top)
    return ax


def components(result: Result, figure: Any = None, *, count: int = 6, shape: Sequence[int] | None = None) -> Any:
    """The leading components: images if the columns have two dimensions, or are given a `shape`; else lines.

    Of more than two dimensions the last two are shown, at the middle of the others. A result with no Vt shows U.
    """
    by_column = result.Vt is not None
    kept_lines = result._recipe.columns if by_column else result._row_selection
    factor, dimensions = result.Vt.T if by_column else result.U, kept_lines.grid
    if (
        isinstance(factor, LongArray)
        and shape is None
        and (max(dimensions.shape) == dimensions.size or not kept_lines.is_grid)
    ):
        lines = _spread_lines(len(factor))
        values, names_of_lines = factor[lines, :count].T.real, dimensions.titles(int(by_column))[:1]
        dimensions = Labels((len(lines),), names_of_lines, {0: Coordinate(kept_lines.long_lines[lines], {})})
    elif shape is None:
        values = factor[:, :count].T.real
        values = kept_lines.folded(values.T).reshape(-1, len(values)).T
    else:
        values = factor[:, :count].T.real
        if math.prod(shape) != values.shape[1] or min(shape) < 1:
            raise ValueError(
                f"the image shape {tuple(shape)} does not hold the {values.shape[1]} entries of a component"
            )
        dimensions = Labels(tuple(shape))
    names = dimensions.titles(1 if by_column else 0) or ("",)
    kept = [axis for axis, size in enumerate(dimensions.shape) if size > 1] or [0]
    if len(kept) == 3 and dimensions.shape[kept[-1]] <= 4:  # colour channels
        kept.pop()
    if len(kept) == 2 and names[kept[0]] == "variable":
        kept.pop(0)
    middle = tuple(slice(None) if axis in kept[-2:] else size // 2 for axis, size in enumerate(dimensions.shape))
    variables = dimensions.coordinates.get(0) if names[0] == "variable" and 0 not in kept[-2:] else None
    which = "" if variables is None else f", {variables.values[len(variables.values) // 2]}"
    figure = figure or _pyplot().figure(figsize=(11, 5.5), layout="constrained")
    across = min(3, len(values))
    for number, flat in enumerate(values):
        ax = figure.add_subplot(-(-len(values) // across), across, number + 1)
        ax.set_title(
            f"{number + 1}: {result.explained_variance_ratio[number]:.1%}{which}", fontsize=10, parse_math=False
        )
        shown = {names[axis]: dimensions.in_memory().coordinates.get(axis) for axis in kept[-2:]}
        _draw_component(ax, flat.reshape(dimensions.shape or (1,))[middle], shown)
    return figure


def _spread_lines(length: int) -> Array:
    """As many as a picture can show: one from each of equal runs, at a random place so as not to follow a cycle."""
    starts = np.linspace(0, length, min(length, _MOST_POINTS) + 1).astype(np.intp)
    return np.asarray(np.random.default_rng(0).integers(starts[:-1], starts[1:]))


def _ticks(coordinate: Coordinate | None) -> Array | None:
    """Labels can stand on an axis if they are numbers that run one way."""
    if coordinate is None or coordinate.values.dtype.kind not in "iuf":
        return None
    steps = np.diff(coordinate.values.astype(float))
    return coordinate.values if (steps > 0).all() or (steps < 0).all() else None


def _draw_component(ax: Any, values: Array, dimensions: dict[str, Coordinate | None]) -> None:
    names, labels = list(dimensions), [_ticks(coordinate) for coordinate in dimensions.values()]
    ax.tick_params(labelsize=8)
    if values.ndim == 1 and (found := dimensions[names[0]]) is not None and found.values.dtype.kind == "U":
        _draw_largest(ax, values, found.values)
        return
    if values.ndim == 1:
        ax.plot(np.arange(len(values)) if labels[0] is None else labels[0], values, color=_INK, linewidth=0.8)
        ax.set_xlabel(names[0], parse_math=False)
        return
    reach = float(np.nanmax(abs(values), initial=0)) or 1
    style = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
    ax.set_facecolor("#9a9a9a")
    if labels[0] is None or labels[1] is None:
        ax.imshow(values, aspect="equal" if max(values.shape) < 4 * min(values.shape) else "auto", **style)
        ax.set(xticks=[], yticks=[])
    else:
        ax.pcolormesh(labels[1], labels[0], values, **style)
        ax.set_xlabel(names[1], parse_math=False)
        ax.set_ylabel(names[0], parse_math=False)


def _draw_largest(ax: Any, values: Array, names: Array) -> None:
    """Genes or variants have no order to plot along, so the heaviest are named."""
    top = np.argsort(-abs(np.nan_to_num(values)), kind="stable")[:12]
    top = top[np.argsort(values[top])]
    ax.barh(range(len(top)), values[top], color=[_INK if value > 0 else _ACCENT for value in values[top]])
    ax.set_yticks(range(len(top)), [name[:24] for name in names[top].tolist()], parse_math=False)
    ax.set_xlabel("loading")
    ax.spines[["top", "right"]].set_visible(False)


def scores(result: Result, figure: Any = None, *, count: int = 6) -> Any:
    """The rows on the leading components: in pairs, or as series if the rows are times.

    A band, or a cross in the corner, shows how far a typical score may be from that of the exact components.
    """
    lines = np.arange(result.shape[0]) if result.shape[0] <= _MOST_LINES else _spread_lines(result.shape[0])
    values = result._long_scores[lines, :count].real
    doubt = np.radians(result.uncertainty.angles) + np.minimum(result.uncertainty.values, 1)
    bars = np.minimum(doubt[:count], 1.5) * np.sqrt(np.nanmean(values**2, axis=0))
    titles = [f"PC{k + 1} ({share:.1%})" for k, share in enumerate(result.explained_variance_ratio[:count])]
    figure = figure or _pyplot().figure(figsize=(11, 3.8), layout="constrained")
    times = _times(result, lines)
    if times is not None or len(titles) == 1:
        along = result._row_selection.long_lines[lines] if times is None else times
        order = np.argsort(along, kind="stable")
        for k, ax in enumerate(figure.subplots(min(len(titles), 3), sharex=True, squeeze=False)[:, 0]):
            series = values[order, k]
            _axes(ax, ylabel=titles[k]).plot(along[order], series, color=_INK, linewidth=1)
            ax.fill_between(along[order], series - bars[k], series + bars[k], color=_ACCENT, alpha=0.3, linewidth=0)
            ax.axhline(0, color="#9a9a9a", linewidth=0.5)
        return figure
    shown = values[:: -(-len(values) // _MOST_POINTS)]
    pairs = [(min(k, len(titles) - 2), min(k + 1, len(titles) - 1)) for k in range(0, len(titles), 2)]
    style = {
        "s": float(np.clip(2e4 / len(shown), 1.5, 16)),
        "alpha": 0.35 if len(shown) > 1000 else 0.8,
        "linewidths": 0,
    }
    for (x, y), ax in zip(pairs, figure.subplots(1, len(pairs), squeeze=False)[0], strict=True):
        _axes(ax, xlabel=titles[x], ylabel=titles[y]).scatter(shown[:, x], shown[:, y], color=_INK, **style)
        ax.errorbar(*np.nanmin(shown[:, [x, y]], axis=0), xerr=bars[x], yerr=bars[y], color=_ACCENT, capsize=2)
    return figure


def _times(result: Result, lines: Array) -> Array | None:
    """Dates, or years with their fractions in a calendar that NumPy lacks."""
    labels = result._rows
    found = next(
        (c for axis, c in labels.coordinates.items() if is_time(c) and labels.shape[axis] == labels.size), None
    )
    if found is None:
        return None
    found = found.at(lines).in_memory()
    dates, fields = decoded(found), calendar_fields(found)
    if dates.dtype.kind == "M":
        return dates
    return np.asarray(fields[:, 0] + (fields[:, 6] - 1 + fields[:, 3] / 24) / 366)


def scaling(audit: Scaling, ax: Any = None, *, count: str = "bytes") -> Any:
    """The "bytes" or "entries" that each method read, against m x n, with the fitted exponents."""
    ax = _axes(ax, xlabel="m × n", ylabel=f"{count} read", xscale="log", yscale="log")
    for method, counts in audit.counts.items():
        label = f"{method}: exponent {audit.exponent(method, count):.2f}"
        ax.plot(np.square(audit.sizes), [getattr(access, count) for access in counts], "o-", label=label)
    ax.legend(frameon=False, fontsize=9)
    return ax
