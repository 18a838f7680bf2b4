"""One self-contained HTML page about a result."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Sequence
from html import escape
from typing import Any

from storage_adapters._internal import require

from . import plot
from ._api.result import Result
from ._results.summary import bar_text, summary_rows

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2530; max-width: 1100px; margin: 2em auto; padding: 0 1em; }
h1 { font-size: 1.5em; margin-bottom: 0; } h2 { font-size: 1.1em; margin-top: 1.8em; border-bottom: 1px solid #d8dde3; }
img { width: 100%; } table { border-collapse: collapse; }
th, td { text-align: left; padding: .15em 1.5em .15em 0; vertical-align: top; }
th { color: #5a6675; font-weight: 500; white-space: nowrap; }
td, .source { overflow-wrap: anywhere; } .source { color: #5a6675; margin-top: 0; }
.verdict { padding: .6em 1em; border-left: 4px solid #2e8555; background: #eef7f1; }
.estimated { border-color: #c98a1b; background: #fdf6e7; } .short { border-color: #c0392b; background: #fcedeb; }
"""


def new_figure(width: float, height: float) -> Any:
    """One that pyplot does not know of, so that no window or global state is involved."""
    return require("matplotlib.figure", "plot", "drawing a picture").Figure(
        figsize=(width, height), layout="constrained"
    )


def _image(figure: Any, description: str) -> str:
    data = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(data, format="png", dpi=130, metadata={"Software": None})
    return f'<img alt="{description}" src="data:image/png;base64,{base64.b64encode(data.getvalue()).decode()}">'


def _table(rows: Sequence[Sequence[object]]) -> str:
    lines = (
        f"<tr><th>{escape(str(head))}</th>{''.join(f'<td>{escape(str(cell))}</td>' for cell in cells)}</tr>"
        for head, *cells in rows
    )
    return f"<table>{''.join(lines)}</table>"


def _verdict(result: Result) -> str:
    kind, text = "measured", f"Relative error {result.error}."
    if not result.error.measured:
        kind, text = "estimated", text + " A sample can miss an isolated entry; superfast-lra verify reads them all."
    if not result.converged:
        kind, text = "short", text + " The run did not reach its target."
    return f'<p class="verdict {kind}">{escape(text)}</p>'


def _scores_section(result: Result) -> str:
    if result.U is None:
        return ""
    picture = _image(plot.scores(result, new_figure(12, 4)), "The rows on the leading components")
    note = "In orange: how far a typical score may be from that of the exact components. It is often too small to see."
    return f'<h2>Scores</h2>{picture}<p class="source">{note}</p>'


def report_page(result: Result, shape: Sequence[int] | None = None) -> str:
    overview, source = new_figure(12, 3.4), escape(str(result.provenance["source"]))
    for draw, ax in zip((plot.spectrum, plot.convergence, plot.read_map), overview.subplots(1, 3), strict=True):
        draw(result, ax)
    modes = plot.components(result, new_figure(12, 2.8 * (1 + (result.rank > 3))), shape=shape)
    ratios, bars, angles = result.explained_variance_ratio, result.uncertainty.values, result.uncertainty.angles
    header = ("component", "singular value", "its error", "vector within", "share of ‖M‖²", "cumulative")
    spectrum = [
        (
            k + 1,
            f"{s:.6g}",
            bar_text(bars[k]),
            f"{max(angles[k], 0.001):.2g}°",
            f"{ratios[k]:.2%}",
            f"{ratios[: k + 1].sum():.2%}",
        )
        for k, s in enumerate(result.s[:50])
    ]
    record = {
        name: ", ".join(f"{k}={v}" for k, v in result.provenance[name].items() if v is not None)
        for name in ("options", "versions")
    }
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>superfast-lra: {source}</title><style>{_STYLE}</style></head><body>
<h1>Rank {result.rank} of a {result.shape[0]} × {result.shape[1]} matrix</h1><p class="source">{source}</p>
{_verdict(result)}{_table([row for row in summary_rows(result) if row[0] not in ("singular values", "relative error")])}
{_scores_section(result)}
<h2>Spectrum and reads</h2>{_image(overview, "The spectrum, convergence against bytes read, and the chunks touched")}
<h2>Leading components</h2>{_image(modes, "The leading components, each with its share of the squared norm")}
<h2>Singular values</h2>{_table([header, *spectrum])}
<h2>Record</h2>{_table(list(record.items()))}
</body></html>
"""
