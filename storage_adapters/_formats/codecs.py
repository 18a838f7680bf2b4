"""Decoders for the usual chunk encodings, on numcodecs. Each is a function from a buffer to a buffer.

Sizes claimed by compressed data are checked before decoding: a cut or forged header must not make a C library read
past its input or allocate without bound.
"""

from __future__ import annotations

import math
import zlib
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import numpy as np

from .._core.index import Array

Decoder = Callable[[Any], Any]

# Only codecs that do arithmetic on numbers: numcodecs also registers some that unpickle or build objects.
SAFE_CODECS = frozenset(
    [
        "adler32",
        "astype",
        "base64",
        "bitround",
        "blosc",
        "bz2",
        "crc32",
        "crc32c",
        "delta",
        "fixedscaleoffset",
        "fletcher32",
        "gzip",
        "jenkins_lookup3",
        "lz4",
        "lzma",
        "packbits",
        "pcodec",
        "quantize",
        "shuffle",
        "zfpy",
        "zlib",
        "zstd",
    ]
)


def check_codec(name: str, place: str, also: Sequence[str] = ()) -> None:
    if name not in SAFE_CODECS and name not in also:
        raise ValueError(
            f"{place} uses the codec {name!r}, which cannot be read here; try it through dask.array.from_zarr"
        )


def decoder(config: dict[str, Any], limit: int, place: str) -> Decoder:
    """The decoder for a numcodecs configuration, which refuses to produce more than `limit` bytes."""
    name = config["id"]
    check_codec(name, place)
    if any(np.dtype(value).kind not in "biufc" for key, value in config.items() if key.endswith("type") and value):
        raise ValueError(f"{place} has a {name} filter on values that are not numbers, which cannot be read here")
    if name in ("zlib", "gzip"):
        _zlib()  # imported now, and not on a worker thread
        return partial(_inflate, limit)
    if name in ("bz2", "lzma"):
        return partial(_finish, _new_stream(config), limit=limit)
    if name == "shuffle":
        return partial(unshuffle, max(1, config.get("elementsize", 4)))
    import numcodecs

    try:
        codec = numcodecs.get_codec(config)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{place}: the codec {name!r} cannot be set up ({error}); install its library") from error
    claim = {"zstd": _zstd_size, "blosc": _blosc_size, "lz4": _lz4_size}.get(name)
    return partial(_checked, codec.decode, claim, limit) if claim else partial(_filtered, codec.decode)


def decode(steps: Sequence[Decoder], payload: Any, dtype: np.dtype[Any], shape: Sequence[int]) -> Array:
    for step in steps:
        payload = step(payload)
    if (size := memoryview(payload).nbytes) != (expected := math.prod(shape) * dtype.itemsize):
        raise ValueError(f"it holds {size} bytes, not {expected}")
    return np.frombuffer(payload, dtype).reshape(shape)


def unshuffle(width: int, data: Any) -> Array:
    source = np.frombuffer(data, "u1")
    count, result = len(source) // width, np.empty_like(source)
    for byte in range(width):
        result[byte : count * width : width] = source[byte * count : (byte + 1) * count]
    result[count * width :] = source[count * width :]
    return result


def crc32c_decoder() -> Decoder:
    import google_crc32c  # noqa: F401  (not before it is needed, since it warns where it is not compiled)

    return _strip_crc32c


def _strip_crc32c(data: Any) -> Any:
    import google_crc32c

    view = memoryview(data)
    body = bytes(view[:-4])
    if len(view) < 4 or google_crc32c.value(body) != int.from_bytes(view[-4:], "little"):
        raise ValueError("the checksum is wrong")
    return body


@cache
def _zlib() -> Any:
    try:
        from isal import isal_zlib
    except ImportError:
        return zlib
    return isal_zlib


def _inflate(limit: int, data: Any) -> bytes:
    return _finish(partial(_zlib().decompressobj, 31 if bytes(data[:2]) == b"\x1f\x8b" else 15), data, limit)


def _new_stream(config: dict[str, Any]) -> Callable[[], Any]:
    import bz2
    import lzma

    if config["id"] == "bz2":
        return bz2.BZ2Decompressor
    format = config.get("format", lzma.FORMAT_AUTO)
    filters = config.get("filters") if format == lzma.FORMAT_RAW else None
    return partial(lzma.LZMADecompressor, format, filters=filters)


def _finish(new_stream: Callable[[], Any], data: Any, limit: int) -> bytes:
    """Streams may follow one another. What trails the last is ignored, as the libraries ignore it."""
    start, result = bytes(data[:2]), b""
    while True:
        stream = new_stream()
        result += stream.decompress(data, limit + 1 - len(result))
        if not stream.eof or len(result) > limit:
            raise ValueError("the compressed stream is cut short or too long")
        if bytes((data := stream.unused_data)[:2]) != start:
            return result


def _filtered(decode: Decoder, data: Any) -> Array:
    return np.ascontiguousarray(decode(data)).reshape(-1).view("u1")


def _checked(decode: Decoder, claim: Callable[[bytes, int], int], limit: int, data: Any) -> Any:
    size = claim(bytes(data[:16]), len(data))
    if size > limit:
        raise ValueError(f"it claims {size} bytes")
    return decode(data)


def _blosc_size(header: bytes, length: int) -> int:
    if length < 16 or int.from_bytes(header[12:16], "little") > length:
        raise ValueError("the blosc stream is cut short")
    return int.from_bytes(header[4:8], "little")


def _lz4_size(header: bytes, length: int) -> int:
    if length < 5:
        raise ValueError("the lz4 stream is cut short")
    return int.from_bytes(header[:4], "little")


def _zstd_size(header: bytes, length: int) -> int:
    """The content size in a frame header (RFC 8878), or 0 if it is left out."""
    if length < 6:
        raise ValueError("the zstd stream is cut short")
    flags = header[4]
    single_segment = flags >> 5 & 1
    start = 6 - single_segment + (0, 1, 2, 4)[flags & 3]
    return int.from_bytes(header[start : start + (single_segment, 2, 4, 8)[flags >> 6]], "little")
