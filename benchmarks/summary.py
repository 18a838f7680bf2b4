"""The README's table and plot, from what the other benchmarks have recorded."""

from __future__ import annotations

import json
from typing import NamedTuple

from superfast_lra._report import new_figure

from .common import SCRATCH, Mode, size_text

_PARTS = ("races", "beyond-memory", "speed", "real")


class Line(NamedTuple):
    case: str
    origin: str
    share: float
    seconds: float
    memory: int
    peer: str
    peer_seconds: float

    @property
    def ratio(self) -> str:
        ratio = self.peer_seconds / self.seconds
        return f"{ratio:.1f}x" if ratio < 20 else f"{ratio:.0f}x"


def share_text(share: float) -> str:
    return f"{share:.1%}" if share < 0.995 else f"{share:.2g}x"


def record(mode: Mode, part: str, lines: list[Line]) -> None:
    SCRATCH.mkdir(exist_ok=True)
    (SCRATCH / f"{part}-{mode.quick}.json").write_text(json.dumps(lines))


def _draw(mode: Mode, lines: list[Line]) -> None:
    figure = new_figure(9, 0.34 * len(lines) + 1.1)
    ax, places = figure.subplots(), range(len(lines))
    ours, peers = [line.seconds for line in lines], [line.peer_seconds for line in lines]
    ax.hlines(places, ours, peers, color="#c5ccd4", zorder=0)
    ax.scatter(ours, places, color="#1f5fa8", label="superfast-lra")
    ax.scatter(peers, places, color="#d1603d", label="the peer, at matching accuracy")
    for place, line in enumerate(lines):
        end = max(line.seconds, line.peer_seconds), place
        ax.annotate(line.ratio, end, xytext=(7, -3), textcoords="offset points", fontsize=9)
    ax.set(xscale="log", xlabel="seconds: whole process, cold cache", xlim=(0.7 * min(ours + peers), 2 * max(peers)))
    ax.set_yticks(places, [f"{line.case} ({line.origin})" for line in lines], fontsize=9)
    ax.invert_yaxis()
    ax.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper right", ncols=2, frameon=False)
    figure.savefig(mode.docs / "images" / "speed.png", dpi=100)


def main(mode: Mode) -> None:
    files = [SCRATCH / f"{part}-{mode.quick}.json" for part in _PARTS]
    if not all(file.exists() for file in files):
        raise SystemExit(f"the summary needs a run of each of {', '.join(_PARTS)}")
    lines = [Line(*line) for file in files for line in json.loads(file.read_text())]
    rows = [
        [x.case, x.origin, share_text(x.share), f"{x.seconds:.1f} s", size_text(x.memory), x.peer, x.ratio]
        for x in lines
    ]
    mode.publish("../README.md", "summary", ["case", "data", "bytes read", "time", "memory", "peer", "faster"], rows)
    _draw(mode, lines)
