"""From one path, URL or object to the array in it, whatever its format."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote

from .._core.access import Tally
from .._core.array import StoredArray
from .._core.errors import NoObjectError
from .._core.scratch import Spill
from .._transport.files import File, LocalFile, absolute
from .._transport.stores import FolderStore
from .._transport.urls import at_another_path, is_url, public_url
from .._transport.zip_store import ZipStore
from .anndata_objects import is_anndata, matrix_of, with_annotations
from .conventions import find_matrix
from .detect import describe_zip, sniff
from .matrix_market import matrix_market_array
from .npy import open_npy, open_raw
from .objects import is_frame, library_of, object_array
from .pgen import pgen_array
from .plink import plink_array
from .tables.frames import frame_array
from .tables.options import TableOptions
from .tables.text import text_array
from .tenx_folder import tenx_folder_array
from .tree import Wanted
from .zarr import METADATA_KEYS, ZarrNode, find_node, zip_root

if TYPE_CHECKING:
    from .._transport.servers import Servers

_BY_RANGES = ("hdf5", "netcdf3", "parquet", "npy", "raw", "plink")
_FILE_SUFFIXES = (".h5", ".hdf5", ".h5ad", ".h5mu", ".loom", ".mat", ".nc", ".nc4", ".parquet", ".npy", ".bed")


@dataclass(frozen=True)
class Login:
    anonymous: bool = False
    options: dict[str, Any] = field(default_factory=dict)

    @cached_property
    def servers(self) -> Servers:
        from .._transport.servers import Servers

        return Servers(self.anonymous, self.options)


@dataclass(frozen=True)
class Opening:
    """`raw` is the shape, type, order and offset of a raw binary file. The sources of a stack share one `spill`."""

    wanted: Wanted = field(default_factory=Wanted)
    strict: bool = False
    login: Login = field(default_factory=Login)
    raw: tuple[Any, Any, str, int] | None = None
    table: TableOptions = field(default_factory=TableOptions)
    spill: Spill = field(default_factory=Spill, compare=False)


@contextmanager
def found_array(source: Any, opening: Opening, tally: Tally) -> Iterator[StoredArray]:
    """The array, valid while its file is open."""
    format, head, dataset = "", b"", opening.wanted.dataset
    file, group, notes = _at_url(source, opening, tally) if is_url(source) else (None, None, ())
    if isinstance(source, str) and not is_url(source) and not os.path.isdir(source):
        if not os.path.isfile(source):
            raise ValueError(f"{source} is a pipe or device, which cannot be read in parts; save it to a file")
        file = LocalFile(source)
    if file:
        format, head = ("raw", b"") if opening.raw else sniff(file, tally)
        if file.medium == "remote" and format not in _BY_RANGES:
            raise ValueError(f"{file.path} is a {format} file, which is not read by URL; download it")
    elif opening.raw:
        raise ValueError("shape and dtype describe a raw binary file; leave them out for this source")
    if opening.table.names is not None and format not in ("text", "parquet") and not is_frame(source):
        raise ValueError("names chooses columns of a table; leave it out for this source")
    if is_frame(source):
        yield frame_array(source, opening.table.named, opening.wanted)
    elif format == "hdf5" or library_of(source) == "h5py":
        from .hdf5 import hdf5_root

        with hdf5_root(file or source, tally, opening.strict) as root:
            yield find_matrix(root, opening.wanted, tally)
    elif file and format == "parquet":
        from .tables.parquet import parquet_array

        yield parquet_array(file, opening.table.named, opening.wanted, tally)
    elif file and format in ("npy", "raw", "plink", "pgen", "text", "matrix market"):
        if dataset is not None:
            raise ValueError(f"{file.path} is a single array, with no {dataset!r} inside; leave out dataset")
        yield _single_array(file, format, head, opening, tally)
    elif is_anndata(source):
        path, matrix = matrix_of(source, opening.wanted)
        with found_array(matrix, replace(opening, wanted=Wanted()), tally) as array:
            yield with_annotations(array, source, path)
    elif _is_plain_folder(source) and (
        cells := tenx_folder_array(source, dataset or opening.wanted.recorded, tally, opening.spill)
    ):
        yield cells
    elif isinstance(source, str):
        array = find_matrix(group or _root(source, format, file, opening, tally), opening.wanted, tally)
        yield replace(array, notes=(*array.notes, *notes))
    else:
        yield object_array(source, opening.wanted, tally, opening.strict)


def _is_plain_folder(source: Any) -> bool:
    if not isinstance(source, str) or not os.path.isdir(source):
        return False
    return not any(os.path.exists(os.path.join(source, key)) for key in METADATA_KEYS)


def _single_array(file: File, format: str, head: bytes, opening: Opening, tally: Tally) -> StoredArray:
    if opening.raw:
        return open_raw(file, *opening.raw)
    if format == "npy":
        return open_npy(file, head, tally)
    if format == "plink":
        return plink_array(file, head, tally, opening.spill)
    assert isinstance(file, LocalFile)
    if format == "text":
        return text_array(file, opening.table, tally)
    if format == "pgen":
        return pgen_array(file, tally, opening.spill)
    return matrix_market_array(file, tally)


def _root(source: str, format: str, file: File | None, opening: Opening, tally: Tally) -> Any:
    named = opening.wanted.dataset or opening.wanted.recorded
    if file and format == "netcdf3":
        from .netcdf3 import ClassicFile

        return ClassicFile(file, tally)
    if isinstance(file, LocalFile):
        archive = ZipStore(file, tally)
        if root := zip_root(archive, named, tally, opening.strict):
            return root
        if any(name.endswith(".npy") for name in archive.members):
            from .npz import Archive

            return Archive(file, archive, tally)
        raise ValueError(describe_zip(source, list(archive.members)))
    top, prefix = _top_of_hierarchy(source)
    if root := find_node(FolderStore(top), prefix, tally, opening.strict):
        return root
    if named:  # some writers leave out the metadata of the groups above an array
        return ZarrNode(FolderStore(source), "", {}, tally, opening.strict)
    raise ValueError(
        f"{source} is a folder with no Zarr metadata; to stack the files in or below it, pass a glob such as 'folder/*'"
    )


def _top_of_hierarchy(folder: str) -> tuple[str, str]:
    """A path may lead into a Zarr group, whose other members hold the labels."""
    top, prefix = absolute(folder), ""
    while True:
        parent, name = os.path.split(top)
        if not name or not any(os.path.isfile(os.path.join(parent, key)) for key in ("zarr.json", ".zgroup")):
            return top, prefix
        top, prefix = parent, f"{name}/{prefix}"


def _at_url(url: str, opening: Opening, tally: Tally) -> tuple[File | None, ZarrNode | None, tuple[str, ...]]:
    """A file or a Zarr store, and any notes on it. Its name says which to look for first."""
    servers, name, denied = opening.login.servers, public_url(url), None
    is_likely_file = bool(opening.raw) or name.lower().endswith(_FILE_SUFFIXES)
    for as_file in (is_likely_file, not is_likely_file):
        try:
            if as_file and (file := servers.file(url, tally)):
                return file, None, ()
            if not as_file and (root := find_node(servers.store(url), "", tally, opening.strict)):
                return None, *_within_remote_group(root, url, opening, tally)
        except PermissionError as error:  # some servers deny what is absent
            denied = denied or error
    raise denied or NoObjectError(
        f"{name} is neither a file nor a Zarr store; check it, or give a glob such as '*/*.parquet' in a bucket"
    )


def _within_remote_group(root: ZarrNode, url: str, opening: Opening, tally: Tally) -> tuple[ZarrNode, tuple[str, ...]]:
    """The same array, reached through the group above it, if there is one that may be read."""
    above, _, name = public_url(url).rpartition("/")
    if above.endswith("/") or not root.dimension_names():
        return root, ()
    group = opening.login.servers.store(at_another_path(url, above))
    try:
        if name and find_node(group, "", tally, opening.strict):
            return find_node(group, f"{unquote(name)}/", tally, opening.strict) or root, ()
    except PermissionError:
        return root, ("no coordinates, since access to any group above this array is denied",)
    return root, ()
