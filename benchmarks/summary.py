"""The README's table and plot, from what the other benchmarks have recorded."""

from __future__ import annotations

import json
from typing import NamedTuple

from superfast_lra._report import new_figure
from superfast_lra._sizes import share_read

from .common import ROOT, SCRATCH, Mode, size_text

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
    return f"{share:.1%}" if share < 0.995 else share_read(share)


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


def _published() -> list[Line]:
    """The README's own rows, which stand for the benchmarks that have not been run again."""
    table = (ROOT / "README.md").read_text().split("<!-- summary -->")[1].split("<!-- end -->")[0]
    lines = []
    for row in table.strip().splitlines()[2:]:
        case, origin, read, time, memory, peer, faster = (cell.strip() for cell in row.strip("|").split("|"))
        share, seconds = float(read.split()[0].rstrip("%")), float(time.split()[0])
        if read.endswith("%"):
            share /= 100
        lines.append(
            Line(case, origin, share, seconds, int(memory.split()[0]) * 10**6, peer, seconds * float(faster[:-1]))
        )
    return lines


def main(mode: Mode) -> None:
    files = [SCRATCH / f"{part}-{mode.quick}.json" for part in _PARTS]
    lines = [Line(*line) for file in files if file.exists() for line in json.loads(file.read_text())]
    if not all(file.exists() for file in files):
        lines = list({line.case: line for line in [*_published(), *lines]}.values())
    rows = [
        [x.case, x.origin, share_text(x.share), f"{x.seconds:.1f} s", size_text(x.memory), x.peer, x.ratio]
        for x in lines
    ]
    mode.publish("../README.md", "summary", ["case", "data", "bytes read", "time", "memory", "peer", "faster"], rows)
    _draw(mode, lines)
