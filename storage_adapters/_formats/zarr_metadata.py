"""The metadata of a Zarr v2 or v3 array, reduced to what reading a chunk takes."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.array import check_chunk_size, numeric
from .._core.errors import DamageError
from .codecs import Step, check_codec, decoder, strip_crc32c

_BYTE_CODECS = ("zstd", "gzip", "blosc", "zlib", "lz4", "bz2", "lzma", "shuffle")
_ZARR_CODECS = ("bytes", "transpose", "sharding_indexed", "crc32c", "cast_value", "scale_offset")


@dataclass(frozen=True)
class Encoding:
    """Apply `steps`, read as `dtype`, and find the chunk's axes in the order `axes`."""

    steps: list[Step]
    dtype: np.dtype[Any]
    axes: tuple[int, ...]


@dataclass(frozen=True)
class Sharding:
    cells: tuple[int, ...]  # chunks in a shard, along each axis
    index: Encoding
    index_at_start: bool

    @property
    def index_bytes(self) -> int:
        return 16 * math.prod(self.cells) + 4 * len(self.index.steps)


@dataclass(frozen=True)
class ArrayMetadata:
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: np.dtype[Any]
    fill: Any
    key_prefix: str
    separator: str
    encoding: Encoding | None  # None where only zarr-python can decode a chunk
    sharding: Sharding | None = None


def data_type(document: dict[str, Any]) -> np.dtype[Any]:
    """`object` stands for every type that is not a number."""
    name = document.get("data_type", document.get("dtype"))
    try:
        return np.dtype(name) if isinstance(name, str) else np.dtype(object)
    except (TypeError, ValueError, SyntaxError):
        return np.dtype(object)


def parse(document: dict[str, Any], place: str, ranges: bool) -> ArrayMetadata:
    """Without cheap `ranges`, a shard is what storage delivers, so it counts as the chunk."""
    dtype = data_type(document)
    numeric(dtype, place)
    try:
        if document["zarr_format"] == 3:
            return _parse_v3(document, dtype, place, ranges)
        return _parse_v2(document, dtype, place)
    except (KeyError, TypeError, IndexError, AttributeError, OverflowError) as error:
        raise DamageError(place, f"its Zarr metadata is not valid ({error!r})") from error


def _sizes(values: Any, ndim: int | None = None) -> tuple[int, ...]:
    if not all(isinstance(n, int) and n >= 0 for n in values) or ndim not in (None, len(values)):
        raise TypeError(f"sizes {values}")
    return tuple(values)


def _limit(chunks: tuple[int, ...], dtype: np.dtype[Any], place: str, widened: bool = False) -> int:
    check_chunk_size(chunks, dtype.itemsize, place)
    return math.prod(chunks) * (16 if widened else dtype.itemsize) * 9 // 8 + 1024


def _parse_v2(document: dict[str, Any], dtype: np.dtype[Any], place: str) -> ArrayMetadata:
    shape = _sizes(document["shape"])
    chunks = _sizes(document["chunks"], len(shape))
    filters = document.get("filters") or []
    limit = _limit(chunks, dtype, place, widened=bool(filters))
    steps = [decoder(config, limit, place) for config in [document.get("compressor"), *filters[::-1]] if config]
    axes = tuple(range(len(shape)))
    encoding = Encoding(steps, dtype, axes[::-1] if document["order"] == "F" else axes)
    separator = document.get("dimension_separator") or "."
    return ArrayMetadata(shape, chunks, dtype, fill_value(document, dtype), "", separator, encoding)


def _parse_v3(document: dict[str, Any], dtype: np.dtype[Any], place: str, ranges: bool) -> ArrayMetadata:
    shape, grid, keys = _sizes(document["shape"]), document["chunk_grid"], document["chunk_key_encoding"]
    if grid["name"] != "regular" or keys["name"] not in ("default", "v2") or document.get("storage_transformers"):
        raise ValueError(f"{place} has irregular chunks or a storage extension; rewrite it with regular chunks")
    chunks, codecs = _sizes(grid["configuration"]["chunk_shape"], len(shape)), document["codecs"]
    check_codecs(codecs, place)
    separator = keys.get("configuration", {}).get("separator", "/" if keys["name"] == "default" else ".")
    prefix = "c" + separator if keys["name"] == "default" else ""
    common = dtype, fill_value(document, dtype), prefix, separator
    if ranges and [codec["name"] for codec in codecs] == ["sharding_indexed"]:
        config = codecs[0]["configuration"]
        inner = _sizes(config["chunk_shape"], len(shape))
        encoding = _encoding(config["codecs"], inner, dtype, place)
        cells = tuple(outer // size for outer, size in zip(chunks, inner, strict=True))
        index = _encoding(config["index_codecs"], (*cells, 2), np.dtype("u8"), place)
        if encoding and index:
            return ArrayMetadata(
                shape, inner, *common, encoding, Sharding(cells, index, config.get("index_location") == "start")
            )
    return ArrayMetadata(shape, chunks, *common, _encoding(codecs, chunks, dtype, place))


def check_codecs(codecs: list[dict[str, Any]], place: str, also: tuple[str, ...] = ()) -> None:
    for codec in codecs:
        if codec["name"] not in _ZARR_CODECS:
            check_codec(codec["name"].removeprefix("numcodecs."), place, also)
        config = codec.get("configuration") or {}
        check_codecs([*config.get("codecs", []), *config.get("index_codecs", [])], place, also)


def _encoding(
    codecs: list[dict[str, Any]], chunks: tuple[int, ...], dtype: np.dtype[Any], place: str
) -> Encoding | None:
    limit = _limit(chunks, dtype, place)
    axes = tuple(range(len(chunks)))
    steps: list[Step] = []
    for codec in codecs:
        name, config = codec["name"].removeprefix("numcodecs."), codec.get("configuration") or {}
        if name == "transpose":
            axes = tuple(axes[i] for i in config["order"])
        elif name == "bytes":
            dtype = dtype.newbyteorder(">" if config.get("endian") == "big" else "<")
        elif codec["name"] == "crc32c":
            steps.append(strip_crc32c)
        elif name in _BYTE_CODECS:
            steps.append(decoder({**config, "id": name} if name in ("lzma", "shuffle") else {"id": name}, limit, place))
        else:
            return None
    return Encoding(steps[::-1], dtype, axes)


def fill_value(document: dict[str, Any], dtype: np.dtype[Any]) -> Any:
    def number(value: Any, kind: np.dtype[Any]) -> Any:
        if isinstance(value, str) and value.startswith("0x"):
            return np.frombuffer(bytes.fromhex(value[2:]), kind.newbyteorder(">"))[0]
        return float(value) if isinstance(value, str) else value or 0

    value = document.get("fill_value")
    if isinstance(value, list):
        return complex(*(number(part, np.empty(0, dtype).real.dtype) for part in value))
    return dtype.type(number(value, dtype))
