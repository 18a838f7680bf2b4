"""Pictures of results and audits. Needs the `plot` extra. Each draws on `ax` (or `figure`), or on a new pyplot one."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from storage_adapters._internal import Array, Coordinate, Labels, require

from ._api.audit import Audit
from ._api.result import Result
from ._api.scaling import Scaling

__all__ = ["components", "convergence", "read_map", "scaling", "spectrum"]

_INK, _ACCENT = "#1f5fa8", "#d1603d"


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
    ax.axhline(result.provenance["options"]["excess"], color=_ACCENT, linestyle="--", label="target")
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
    values = (result._need("Vt") if by_column else result._need("U").T)[:count].real
    dimensions = result._recipe.labels if by_column else result._rows
    if shape is not None:
        if math.prod(shape) != values.shape[1] or min(shape) < 1:
            raise ValueError(
                f"the image shape {tuple(shape)} does not hold the {values.shape[1]} entries of a component"
            )
        dimensions = Labels(tuple(shape))
    names = dimensions.titles(1 if by_column else 0) or ("",)
    kept = [axis for axis, size in enumerate(dimensions.shape) if size > 1] or [0]
    if len(kept) == 3 and dimensions.shape[kept[-1]] <= 4:  # colour channels
        kept.pop()
    middle = tuple(slice(None) if axis in kept[-2:] else size // 2 for axis, size in enumerate(dimensions.shape))
    figure = figure or _pyplot().figure(figsize=(11, 5.5), layout="constrained")
    across = min(3, len(values))
    for number, flat in enumerate(values):
        ax = figure.add_subplot(-(-len(values) // across), across, number + 1)
        ax.set_title(f"{number + 1}: {result.explained_variance_ratio[number]:.1%}", fontsize=10)
        shown = {names[axis]: dimensions.coordinates.get(axis) for axis in kept[-2:]}
        _draw_component(ax, flat.reshape(dimensions.shape or (1,))[middle], shown)
    return figure


def _ticks(coordinate: Coordinate | None) -> Array | None:
    """Labels can stand on an axis if they are numbers that run one way."""
    if coordinate is None or coordinate.values.dtype.kind not in "iuf":
        return None
    steps = np.diff(coordinate.values.astype(float))
    return coordinate.values if (steps > 0).all() or (steps < 0).all() else None


def _draw_component(ax: Any, values: Array, dimensions: dict[str, Coordinate | None]) -> None:
    names, labels = list(dimensions), [_ticks(coordinate) for coordinate in dimensions.values()]
    ax.tick_params(labelsize=8)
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


def scaling(audit: Scaling, ax: Any = None, *, count: str = "bytes") -> Any:
    """The "bytes" or "entries" that each method read, against m x n, with the fitted exponents."""
    ax = _axes(ax, xlabel="m × n", ylabel=f"{count} read", xscale="log", yscale="log")
    for method, counts in audit.counts.items():
        label = f"{method}: exponent {audit.exponent(method, count):.2f}"
        ax.plot(np.square(audit.sizes), [getattr(access, count) for access in counts], "o-", label=label)
    ax.legend(frameon=False, fontsize=9)
    return ax
