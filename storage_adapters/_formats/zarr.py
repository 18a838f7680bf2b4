"""Groups and arrays in a Zarr store."""

from __future__ import annotations

import base64
import copy
import json
import re
from functools import partial
from typing import Any

import numpy as np

from .._core.access import Tally
from .._core.array import Folding, StoredArray
from .._core.chunked import ChunkedReader
from .._core.coordinate import Coordinate
from .._core.errors import DamageError
from .._core.origin import CoordinateReader
from .._core.reader import Reader
from .._transport.stores import ByteRange, Store
from .._transport.zip_store import ZipStore
from .tree import Node, ReaderMaker, TextReader, read_from
from .zarr_chunks import ShardedChunks, ZarrChunks
from .zarr_metadata import as_netcdf_means_it, check_fields, data_type, fill_value, parse, shape_of
from .zarr_text import holds_text, read_labels

METADATA_KEYS = ("zarr.json", ".zarray", ".zgroup")


class ZarrNode(Node):
    """`listed` are the paths below it, where the consolidated metadata of a group above has named them."""

    def __init__(
        self,
        store: Store,
        prefix: str,
        document: dict[str, Any],
        tally: Tally,
        strict: bool,
        listed: list[str] | None = None,
    ) -> None:
        self._store, self._prefix, self._document, self._tally, self._strict = store, prefix, document, tally, strict
        self.place, self._listed, self.may_be_denied = (
            store.place(prefix),
            listed,
            store.denies_absent and store.medium == "remote",
        )
        if version3 := document.get("zarr_format") == 3:
            check_fields(document, self.place)
        attributes = (document.get("attributes") if version3 else self._attributes_v2()) or {}
        if not isinstance(attributes, dict):
            raise DamageError(self.place, "its attributes are not valid Zarr metadata")
        if isinstance(document.get("shape"), list):
            if not version3 and {"_ARRAY_DIMENSIONS", "_nczarr_array", "_NCZARR_ARRAY"} & {*attributes, *document}:
                self._document = as_netcdf_means_it(document)
            self.shape, dtype = shape_of(document, self.place), data_type(document)
            self.is_numeric = dtype.kind in "biufc"
            if self.is_numeric:
                attributes = attributes | _xarray_fill(document, attributes, dtype, self.place)
        self.attributes = attributes

    def _attributes_v2(self) -> Any:
        attributes = self._optional(".zattrs")
        if attributes is None and self.may_be_denied and "shape" in self._document:  # they may have been denied
            summary = _parsed(self._store.optional(".zmetadata", self._tally), self._store.place(".zmetadata")) or {}
            return dict(summary.get("metadata") or {}).get(f"{self._prefix}.zattrs")
        return attributes

    def _optional(self, name: str) -> dict[str, Any] | None:
        return _parsed(self._store.optional(self._prefix + name, self._tally), self._store.place(self._prefix + name))

    def describes(self, array: Any) -> bool:
        """Whether this is the metadata that zarr-python's array holds."""
        if self.shape != array.shape or not self.is_numeric:
            return self.shape == array.shape
        stored = parse(self._document, self.place, ranges=False)
        return bool(stored.chunks == (array.shards or array.chunks) and stored.dtype.str[1:] == array.dtype.str[1:])

    def beside(self, name: str) -> bytes | None:
        payload = self._store.get(ByteRange(self._prefix + name), self._tally)
        return None if payload is None else bytes(payload)

    def child(self, name: str) -> Node | None:
        if self.shape is not None:
            return None
        version3 = self._document.get("zarr_format") == 3
        for key in METADATA_KEYS[:1] if version3 else METADATA_KEYS[1:] if self._document else METADATA_KEYS:
            if (document := self._optional(f"{name}/{key}")) is not None:
                below = self._listed and [path[len(name) + 1 :] for path in self._listed if path.startswith(f"{name}/")]
                return ZarrNode(
                    self._store, f"{self._prefix}{name}/", document, self._tally, self._strict, below or None
                )
        return None

    def names(self) -> list[str]:
        if self.shape is not None:
            return []
        return self._store.children(self._prefix) or self._consolidated_names()

    def _consolidated_names(self) -> list[str]:
        """HTTP cannot list. The summary may be stale, so only names are taken from it."""
        if self._listed is None:
            version3 = self._document.get("zarr_format") == 3
            summary = self._document.get("consolidated_metadata") if version3 else self._optional(".zmetadata")
            paths = summary.get("metadata") if isinstance(summary, dict) else None
            self._listed = list(paths) if isinstance(paths, dict) else []
        return sorted({path.partition("/")[0] for path in self._listed} - {*METADATA_KEYS, ".zattrs"})

    def dimension_names(self) -> tuple[str, ...] | None:
        names = self._document.get("dimension_names") or self.attributes.get("_ARRAY_DIMENSIONS")
        return tuple(map(str, names)) if isinstance(names, list) and names and all(names) else None

    def top(self) -> tuple[Node, str]:
        root = find_node(self._store, "", self._tally, self._strict) if self._prefix else None
        return (root, self._prefix.strip("/")) if root else (self, "")

    def texts(self) -> TextReader | None:
        return partial(read_labels, self._store, self._prefix, self._document) if holds_text(self._document) else None

    def scalar(self) -> float | None:
        if self.shape != ():
            return None
        [values] = read_labels(self._store, self._prefix, self._document, self._tally)
        return float(values[0].real)

    def later(self, make: ReaderMaker, name: str) -> CoordinateReader:
        return partial(self._read_later, make, name)

    def _read_later(self, make: ReaderMaker, name: str, tally: Tally) -> Coordinate:
        node = copy.copy(self)
        node._tally = tally
        return read_from(node, make, name, tally)

    def array(self) -> StoredArray:
        metadata = parse(self._document, self.place, self._store.serves_ranges(self._prefix))

        def open(folding: Folding) -> Reader:
            kind = ShardedChunks if metadata.sharding else ZarrChunks
            source = kind(self._store, self._prefix, metadata, self._document)
            return ChunkedReader(source, folding, tally=self._tally, strict=self._strict)

        return StoredArray(self.place, metadata.shape, open)


def _xarray_fill(
    document: dict[str, Any], attributes: dict[str, Any], dtype: np.dtype[Any], place: str
) -> dict[str, Any]:
    """xarray keeps `_FillValue` in the array's own fill value in v2, and floats as base64 in v3."""
    is_implied = "_ARRAY_DIMENSIONS" in attributes and document.get("zarr_format") == 2
    if is_implied and document.get("fill_value") is not None:
        return {"_FillValue": fill_value(document, dtype, place)}
    value = attributes.get("_FillValue")
    parts = value if isinstance(value, list) and len(value) == 2 and dtype.kind == "c" else [value]
    if not all(
        isinstance(part, str) and re.fullmatch(r"[\w+/]{11}=", part, re.A) and "_" not in part for part in parts
    ):
        return {}
    numbers = [np.frombuffer(base64.b64decode(str(part)), "<f8")[0] for part in parts]
    return {"_FillValue": complex(*numbers) if len(numbers) == 2 else numbers[0]}


def _parsed(payload: Any, place: str) -> dict[str, Any] | None:
    if payload is None:
        return None
    try:
        return dict(json.loads(bytes(payload)))
    except (ValueError, TypeError, RecursionError) as error:
        raise DamageError(place, f"it is not valid JSON metadata ({error})") from error


def find_node(
    store: Store, prefix: str, tally: Tally, strict: bool, keys: tuple[str, ...] = METADATA_KEYS
) -> ZarrNode | None:
    denied = None
    for key in keys:
        try:
            document = _parsed(store.get(ByteRange(prefix + key), tally), store.place(prefix + key))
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
