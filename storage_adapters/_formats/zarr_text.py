"""Reads a Zarr vector of text, or a single number. We fetch and count its chunks, and zarr-python decodes them."""

from __future__ import annotations

import json
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from .._core.access import Tally
from .._core.errors import DamageError
from .._core.index import Array
from .._transport.stores import ByteRange, Store
from .codecs import check_codec
from .tree import TEXTS_AT_ONCE, as_texts
from .zarr_metadata import check_codecs

_TEXT_CODECS = ("vlen-utf8", "vlen-bytes")
_TEXT_TYPES = ("string", "fixed_length_utf32", "null_terminated_bytes", "variable_length_bytes")


def holds_text(document: dict[str, Any]) -> bool:
    kind = document.get("data_type", document.get("dtype"))
    if len(document["shape"]) != 1:
        return False
    if document.get("zarr_format") == 3:
        return (kind.get("name") if isinstance(kind, dict) else kind) in _TEXT_TYPES
    if kind == "|O":
        return any(config.get("id") in _TEXT_CODECS for config in document.get("filters") or [])
    return isinstance(kind, list) or (isinstance(kind, str) and kind[1:2] in ("U", "S"))


def read_labels(store: Store, prefix: str, document: dict[str, Any], tally: Tally) -> Iterator[Array]:
    import zarr
    from zarr.core.buffer import cpu

    place, version3 = store.place(prefix), document.get("zarr_format") == 3
    if version3:
        check_codecs(document["codecs"], place, also=_TEXT_CODECS)
    for config in [] if version3 else filter(None, [document.get("compressor"), *(document.get("filters") or [])]):
        check_codec(config["id"], place, also=_TEXT_CODECS)
    metadata = cpu.Buffer.from_bytes(json.dumps(document).encode())
    contents: dict[str, Any] = {"zarr.json" if version3 else ".zarray": metadata}
    with _decoding(place):
        array = zarr.open_array(zarr.storage.MemoryStore(contents), mode="r")
        height, cells = 1, [tuple[int, ...]()]
        if array.shape:
            height = (array.shards or array.chunks)[0]
            cells = [(number,) for number in range(-(-array.shape[0] // height))]
        keys = list(map(array.metadata.encode_chunk_key, cells))
    step = max(1, TEXTS_AT_ONCE // height)
    for first in range(0, len(keys), step):
        own = keys[first : first + step]
        payloads = zip(own, store.fetch([ByteRange(prefix + key) for key in own], tally), strict=True)
        chunks = {key: cpu.Buffer.from_bytes(bytes(payload)) for key, payload in payloads if payload is not None}
        with _decoding(place):
            array = zarr.open_array(zarr.storage.MemoryStore(contents | chunks), mode="r")
            texts = as_texts(array[first * height : (first + step) * height] if array.shape else [array[()]])
        yield texts


@contextmanager
def _decoding(place: str) -> Iterator[None]:
    with warnings.catch_warnings(action="ignore"):
        try:
            yield
        except OSError:
            raise
        except Exception as error:  # each codec library has errors of its own
            raise DamageError(place, f"these labels cannot be decoded ({error})") from error
