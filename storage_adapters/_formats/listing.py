"""From a list, a glob or a folder of parts to the sources that are stacked, in their order."""

from __future__ import annotations

import glob
import os
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from .._core.access import Tally
from .._core.errors import DELTA_LOG, delta_table
from .._transport.urls import is_url, public_url, refuse_cut_name, without_secrets
from .finding import Login
from .zarr import METADATA_KEYS

_MARKER = re.compile(r"_SUCCESS|_(common_)?metadata|_(started|committed)_.*|.*\.crc")
_WHOLE = re.compile(r"([0-9]+)")
# A minus is a sign only where it cannot be a hyphen, and a point is a decimal one only if the number has no other.
_DECIMAL = re.compile(
    r"((?:(?<![^/\\_=])-)?(?:(?<![0-9])(?<![0-9]\.)[0-9]+(?:\.[0-9]+)?(?:e[-+][0-9]+)?(?!\.?[0-9])|[0-9]+))"
)


def expanded(source: Any, login: Login) -> list[Any]:
    """A list keeps its order."""
    if isinstance(source, list | tuple):
        if not source:
            raise ValueError("the list of sources is empty; name at least one")
        if all(isinstance(item, str | os.PathLike) or len(getattr(item, "shape", ())) >= 2 for item in source):
            return _without_markers([part for item in source for part in expanded(item, login)])
    if is_url(source):
        return _in_bucket(source, login)
    if not isinstance(source, str | bytes | os.PathLike):
        return [source]
    path = os.path.expanduser(os.fsdecode(source))
    matches = [path] if os.path.exists(path) else _without_markers(in_natural_order(_matches(path)))
    if not matches:
        raise FileNotFoundError(
            f"{without_secrets(path)} {'matches no file' if glob.has_magic(path) else 'does not exist'}; check the path"
        )
    return [part for match in matches for part in _parquet_parts(match) or [match]]


def _matches(pattern: str) -> list[str]:
    """What a task of Spark's has not finished is left out, unless the pattern names it."""
    found = [path for path in glob.glob(pattern) if "_temporary" in pattern or "_temporary" not in Path(path).parts]
    folders = {folder for path in found if path.endswith(".parquet") for folder in Path(path).parents}
    for folder in sorted(own for own in folders if (own / DELTA_LOG).is_dir()):
        warnings.warn(str(delta_table(folder)), stacklevel=2)
    return found


def _in_bucket(url: str, login: Login) -> list[str]:
    """A web server cannot be asked what it has."""
    from .._transport.servers import has_pattern, url_of

    refuse_cut_name(url)
    if (name := public_url(url)).startswith("http") or not has_pattern(name):
        return [url]
    if not (keys := login.servers.matches(url)):
        raise FileNotFoundError(f"{name} matches no object; check the pattern")
    return [url_of(key, url) for key in _without_markers(in_natural_order(keys))]


def with_folders_in_buckets(sources: list[Any], login: Login, tally: Tally) -> list[Any] | None:
    """With their Parquet parts in place of those, or None. It lists each URL, so it is a last resort."""
    from .._transport.servers import url_of

    def parts(source: Any) -> list[str]:
        if not is_url(source) or public_url(source).startswith("http"):
            return []
        with suppress(PermissionError):
            return [url_of(key, source) for key in in_natural_order(login.servers.parquet_parts(source, tally))]
        return []

    found = list(map(parts, sources))
    if not any(found):
        return None
    return [part for source, own in zip(sources, found, strict=True) for part in own or [source]]


def _without_markers(sources: list[Any]) -> list[Any]:
    """Spark and Dask leave these beside their parts."""
    return [
        own for own in sources if not (isinstance(own, str) and _MARKER.fullmatch(os.path.basename(own)))
    ] or sources


def in_natural_order(paths: Sequence[str]) -> list[str]:
    """2 comes before 10, and 0.05 before 0.1. But in 1.9 and 1.10 the point parts two numbers."""
    as_decimals, as_parts = (sorted(paths, key=partial(_key, pattern)) for pattern in (_DECIMAL, _WHOLE))
    if as_decimals == as_parts:
        return as_decimals
    numbers = {number for path in paths for number in _DECIMAL.findall(path) if "." in number}
    fractions = {number.partition(".")[2] for number in numbers}
    if len(set(map(len, fractions))) > 1 and any(re.fullmatch("[1-9][0-9]*0", own) for own in fractions):
        return as_parts
    if numbers and not any(re.search(r"^-|^0\.|\.0|e", number) for number in numbers):
        warnings.warn(
            f"numbers such as {max(numbers)} in the names of these files are sorted as decimals; "
            "for another order, give the files as a list",
            stacklevel=2,
        )
    return as_decimals


def _key(pattern: re.Pattern[str], path: str) -> tuple[Any, ...]:
    parts = enumerate(pattern.split(path))
    return tuple((int(part) if part.isdecimal() else float(part)) if k % 2 else part for k, part in parts), path


def _parquet_parts(folder: str) -> list[str]:
    """All files in and below a folder, if its first is Parquet."""
    if not os.path.isdir(folder) or any(os.path.exists(os.path.join(folder, key)) for key in METADATA_KEYS):
        return []
    files = _files_below(folder)
    if (first := next(files, None)) is None or not os.path.isfile(first):
        return []
    with open(first, "rb") as file:
        is_parquet = first.endswith(".parquet") or file.read(4) == b"PAR1"
    if is_parquet and os.path.isdir(os.path.join(folder, DELTA_LOG)):
        raise delta_table(folder)
    return in_natural_order([first, *files]) if is_parquet else []


def _files_below(folder: str) -> Iterator[str]:
    for place, folders, names in os.walk(folder):
        folders[:] = sorted(name for name in folders if not name.startswith((".", "_")))
        yield from (os.path.join(place, name) for name in sorted(names) if not name.startswith((".", "_")))
