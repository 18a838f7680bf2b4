"""Sizes in bytes, as people read them."""

from __future__ import annotations


def readable(size: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} TB"


def share_read(share: float) -> str:
    """Bytes read over bytes stored. From about one whole reading on, they are counted in passes."""
    if share < 0.95:
        return f"{share:.2%} of the bytes"
    passes = f"{share:.1f}".removesuffix(".0")
    if passes == "1":
        return "1 pass"
    return f"{passes} passes"
