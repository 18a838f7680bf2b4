"""Groups and arrays in a Zarr store."""

from __future__ import annotations

import base64
import json
from functools import partial
from typing import Any

import numpy as np

from .._core.access import Tally
from .._core.array import Folding, StoredArray
from .._core.chunked import ChunkedReader
from .._core.errors import DamageError
from .._core.reader import Reader
from .._transport.stores import Request, Store
from .._transport.zip_store import ZipStore
from .tree import Node, TextReader
from .zarr_chunks import ShardedChunks, ZarrChunks
from .zarr_metadata import data_type, fill_value, parse
from .zarr_text import holds_text, read_text

METADATA_KEYS = ("zarr.json", ".zarray", ".zgroup")


class ZarrNode(Node):
    def __init__(self, store: Store, prefix: str, document: dict[str, Any], tally: Tally, strict: bool) -> None:
        self._store, self._prefix, self._document, self._tally, self._strict = store, prefix, document, tally, strict
        self.place = store.place(prefix)
        version3 = document.get("zarr_format") == 3
        attributes = (document.get("attributes") if version3 else _document(store, prefix + ".zattrs", tally)) or {}
        if isinstance(document.get("shape"), list):
            self.shape, dtype = tuple(document["shape"]), data_type(document)
            self.is_numeric, self.is_boolean = dtype.kind in "biufc", dtype.kind == "b"
            if self.is_numeric:
                attributes = attributes | _xarray_fill(document, attributes, dtype)
        self.attributes = attributes

    def beside(self, name: str) -> bytes | None:
        payload = self._store.get(Request(self._prefix + name), self._tally)
        return None if payload is None else bytes(payload)

    def child(self, name: str) -> Node | None:
        if self.shape is not None:
            return None
        version3 = self._document.get("zarr_format") == 3
        keys = METADATA_KEYS[:1] if version3 else METADATA_KEYS[1:] if self._document else METADATA_KEYS
        return find_node(self._store, f"{self._prefix}{name}/", self._tally, self._strict, keys)

    def names(self) -> list[str]:
        if self.shape is not None:
            return []
        return self._store.children(self._prefix) or self._consolidated_names()

    def _consolidated_names(self) -> list[str]:
        """HTTP cannot list. The summary may be stale, so only names are taken from it."""
        if self._document.get("zarr_format") == 3:
            paths = list((self._document.get("consolidated_metadata") or {}).get("metadata", {}))
        else:
            summary = _document(self._store, self._prefix + ".zmetadata", self._tally) or {}
            paths = [path for path in summary.get("metadata", {}) if "/" in path]
        return sorted({path.partition("/")[0] for path in paths})

    def dimension_names(self) -> tuple[str, ...] | None:
        names = self._document.get("dimension_names") or self.attributes.get("_ARRAY_DIMENSIONS")
        return tuple(map(str, names)) if names and all(names) else None

    def top(self) -> tuple[Node, str]:
        root = find_node(self._store, "", self._tally, self._strict) if self._prefix else None
        return (root, self._prefix.strip("/")) if root else (self, "")

    def texts(self) -> TextReader | None:
        return partial(read_text, self._store, self._prefix, self._document) if holds_text(self._document) else None

    def array(self) -> StoredArray:
        metadata = parse(self._document, self.place, self._store.serves_ranges(self._prefix))

        def open(folding: Folding) -> Reader:
            kind = ShardedChunks if metadata.sharding else ZarrChunks
            source = kind(self._store, self._prefix, metadata, self._document)
            return ChunkedReader(source, folding, tally=self._tally, strict=self._strict)

        return StoredArray(self.place, metadata.shape, open)


def _xarray_fill(document: dict[str, Any], attributes: dict[str, Any], dtype: np.dtype[Any]) -> dict[str, Any]:
    """xarray keeps `_FillValue` in the array's own fill value in v2, and floats as base64 in v3."""
    if (
        "_ARRAY_DIMENSIONS" in attributes
        and document.get("fill_value") is not None
        and document.get("zarr_format") == 2
    ):
        return {"_FillValue": fill_value(document, dtype)}
    value = attributes.get("_FillValue")
    if isinstance(value, str) and len(value) == 12 and value.endswith("="):
        return {"_FillValue": np.frombuffer(base64.b64decode(value), "<f8")[0]}
    return {}


def _document(store: Store, key: str, tally: Tally) -> dict[str, Any] | None:
    payload = store.get(Request(key), tally)
    if payload is None:
        return None
    try:
        return dict(json.loads(bytes(payload)))
    except (ValueError, TypeError, RecursionError) as error:
        raise DamageError(store.place(key), f"it is not valid JSON metadata ({error})") from error


def find_node(
    store: Store, prefix: str, tally: Tally, strict: bool, keys: tuple[str, ...] = METADATA_KEYS
) -> ZarrNode | None:
    denied = None
    for key in keys:
        try:
            document = _document(store, prefix + key, tally)
        except PermissionError as error:  # some buckets deny what is absent; the next name may be there
            denied = denied or error
            continue
        if document is not None:
            return ZarrNode(store, prefix, document, tally, strict)
    if denied:
        raise denied
    return None


def zip_root(store: ZipStore, dataset: str | None, tally: Tally, strict: bool) -> Node | None:
    """The hierarchy in a zip. A top folder may be named in `dataset`, or left out."""
    if root := find_node(store, "", tally, strict):
        return root
    tops = [name for name in store.children("") if any(f"{name}/{key}" in store.members for key in METADATA_KEYS)]
    if len(tops) == 1 and (dataset or "").strip("/").partition("/")[0] != tops[0]:
        return find_node(store, tops[0] + "/", tally, strict)
    return ZarrNode(store, "", {}, tally, strict) if tops else None
