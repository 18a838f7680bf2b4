"""The metadata of a Zarr v2 or v3 array, reduced to what reading a chunk takes."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.array import check_chunk_size, numeric
from .._core.errors import DamageError
from .codecs import Decoder, check_codec, crc32c_decoder, decoder

_FIELDS = {"zarr_format", "node_type", "attributes", "consolidated_metadata", "shape", "data_type", "chunk_grid"}
_FIELDS |= {"chunk_key_encoding", "fill_value", "codecs", "storage_transformers", "dimension_names"}
# The codecs that are decoded directly, with the settings that they are known to have. zarr-python decodes all others.
_DIRECT = {
    "transpose": {"order"},
    "bytes": {"endian"},
    "crc32c": set(),
    "zstd": {"level", "checksum"},
    "gzip": {"level"},
    "zlib": {"level"},
    "bz2": {"level"},
    "lz4": {"acceleration"},
    "blosc": {"typesize", "cname", "clevel", "shuffle", "blocksize"},
    "lzma": {"format", "check", "preset", "filters"},
    "shuffle": {"elementsize"},
}
_ZARR_CODECS = ("bytes", "transpose", "sharding_indexed", "crc32c", "cast_value", "scale_offset")


@dataclass(frozen=True)
class Encoding:
    """Apply `steps`, read as `dtype`, and find the chunk's axes in the order `axes`."""

    steps: list[Decoder]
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
    codecs: Any = None  # of version 3: those of one chunk, within its shard


def check_fields(document: dict[str, Any], place: str) -> None:
    for name in document.keys() - _FIELDS:
        if not (isinstance(document[name], dict) and document[name].get("must_understand") is False):
            raise ValueError(
                f"{place} has the Zarr field {name!r}, which must be understood and is not known; try another reader"
            )


def shape_of(document: dict[str, Any], place: str) -> tuple[int, ...]:
    if not all(isinstance(n, int) and n >= 0 for n in document["shape"]):
        raise DamageError(place, f"its Zarr metadata is not valid (shape {str(document['shape'])[:60]})")
    return tuple(document["shape"])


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
    except (KeyError, TypeError, IndexError, AttributeError, OverflowError, ZeroDivisionError) as error:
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
    if document["order"] not in ("C", "F") or document.get("dimension_separator") not in (None, ".", "/"):
        raise TypeError("order or dimension_separator")
    axes = tuple(range(len(shape)))
    encoding = Encoding(steps, dtype, axes[::-1] if document["order"] == "F" else axes)
    separator = document.get("dimension_separator") or "."
    return ArrayMetadata(shape, chunks, dtype, fill_value(document, dtype, place), "", separator, encoding)


def as_netcdf_means_it(document: dict[str, Any]) -> dict[str, Any]:
    """netCDF's own writer may give a codec's numbers as text, and shuffles by 0 for the size of the type."""

    def mended(config: Any) -> Any:
        if not isinstance(config, dict):
            return config
        config = {
            key: int(value) if isinstance(value, str) and value.isdecimal() else value for key, value in config.items()
        }
        is_own_size = config.get("id") == "shuffle" and config.get("elementsize") == 0
        return config | {"elementsize": data_type(document).itemsize} if is_own_size else config

    filters = document.get("filters")
    filters = list(map(mended, filters)) if isinstance(filters, list) else filters
    return document | {"compressor": mended(document.get("compressor")), "filters": filters}


def _named(item: Any) -> dict[str, Any]:
    """An extension with no settings may be given by its name alone."""
    return {"name": item} if isinstance(item, str) else item


def _parse_v3(document: dict[str, Any], dtype: np.dtype[Any], place: str, ranges: bool) -> ArrayMetadata:
    shape, grid, keys = _sizes(document["shape"]), document["chunk_grid"], _named(document["chunk_key_encoding"])
    if grid["name"] != "regular" or keys["name"] not in ("default", "v2") or document.get("storage_transformers"):
        raise ValueError(
            f"{place} has irregular chunks or a storage extension, which cannot be read here; "
            "if dask.array.from_zarr opens it, pass that array"
        )
    chunks, codecs = _sizes(grid["configuration"]["chunk_shape"], len(shape)), list(map(_named, document["codecs"]))
    check_codecs(codecs, place)
    separator = keys.get("configuration", {}).get("separator", "/" if keys["name"] == "default" else ".")
    if separator not in (".", "/"):
        raise TypeError("separator")
    prefix = "c" + separator if keys["name"] == "default" else ""
    common = dtype, fill_value(document, dtype, place), prefix, separator
    if ranges and [codec["name"] for codec in codecs] == ["sharding_indexed"]:
        config = codecs[0]["configuration"]
        inner = _sizes(config["chunk_shape"], len(shape))
        own, of_index = (list(map(_named, config[key])) for key in ("codecs", "index_codecs"))
        encoding = _encoding(own, inner, dtype, place)
        cells = tuple(outer // size for outer, size in zip(chunks, inner, strict=True))
        is_known = not any(np.mod(chunks, inner)) and config.get("index_location") in (None, "start", "end")
        is_known &= {codec["name"] for codec in of_index} <= {"bytes", "crc32c", "transpose"}
        if is_known and encoding and (index := _encoding(of_index, (*cells, 2), np.dtype("u8"), place)):
            sharding = Sharding(cells, index, config.get("index_location") == "start")
            return ArrayMetadata(shape, inner, *common, encoding, sharding, own)
    return ArrayMetadata(shape, chunks, *common, _encoding(codecs, chunks, dtype, place), None, codecs)


def check_codecs(codecs: list[dict[str, Any]], place: str, also: tuple[str, ...] = ()) -> None:
    for codec in map(_named, codecs):
        if codec["name"] not in _ZARR_CODECS:
            check_codec(codec["name"].removeprefix("numcodecs."), place, also)
        config = codec.get("configuration") or {}
        check_codecs([*config.get("codecs", []), *config.get("index_codecs", [])], place, also)


def _encoding(
    codecs: list[dict[str, Any]], chunks: tuple[int, ...], dtype: np.dtype[Any], place: str
) -> Encoding | None:
    limit = _limit(chunks, dtype, place)
    axes = tuple(range(len(chunks)))
    steps: list[Decoder] = []
    has_bytes = False
    for codec in codecs:
        name, config = codec["name"].removeprefix("numcodecs."), codec.get("configuration") or {}
        is_in_order = has_bytes != (name in ("transpose", "bytes"))
        if (
            name not in _DIRECT
            or not config.keys() <= _DIRECT[name]
            or codec["name"] == "numcodecs.crc32c"
            or not is_in_order
        ):
            return None
        if name == "transpose":
            if sorted(config["order"]) != list(range(len(axes))):
                return None
            axes = tuple(axes[i] for i in config["order"])
        elif name == "bytes":
            if config.get("endian") not in ("big", "little") and dtype.itemsize > 1:
                return None
            dtype, has_bytes = dtype.newbyteorder(">" if config.get("endian") == "big" else "<"), True
        elif name == "crc32c":
            steps.append(crc32c_decoder())
        else:
            steps.append(decoder({**config, "id": name} if name in ("lzma", "shuffle") else {"id": name}, limit, place))
    return Encoding(steps[::-1], dtype, axes) if has_bytes else None


def fill_value(document: dict[str, Any], dtype: np.dtype[Any], place: str) -> Any:
    def number(value: Any, kind: np.dtype[Any]) -> Any:
        if isinstance(value, str) and value.startswith("0x"):
            return np.frombuffer(bytes.fromhex(value[2:]), kind.newbyteorder(">"))[0]
        return float(value) if isinstance(value, str) else value or 0

    value = document.get("fill_value")
    try:
        if isinstance(value, list):
            value = complex(*(number(part, np.empty(0, dtype).real.dtype) for part in value))
        with np.errstate(over="ignore"):
            return dtype.type(number(value, dtype))
    except (ValueError, TypeError, OverflowError, IndexError):
        raise DamageError(place, f"its fill value {str(value)[:40]} is not one of {dtype}") from None
