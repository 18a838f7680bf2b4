"""Tells what a file is from its content, also where that is compressed."""

from __future__ import annotations

import codecs
import importlib
import os
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from .._core.access import Tally
from .._core.errors import DamageError
from .._transport.files import File, LocalFile

HEAD_BYTES = 520
_HDF5 = b"\x89HDF\r\n\x1a\n"
_SAVE = "and save it with numpy.save"
_SIGNATURES = {
    "npy": (b"\x93NUMPY",),
    "zip": (b"PK\x03\x04", b"PK\x05\x06"),
    "netcdf3": (b"CDF\x01", b"CDF\x02", b"CDF\x05"),
    "plink": (b"\x6c\x1b\x00", b"\x6c\x1b\x01"),
    "pgen": (b"\x6c\x1b",),
    "parquet": (b"PAR1",),
}
_COMPRESSIONS = {"gzip": (b"\x1f\x8b", "gunzip"), "bz2": (rb"BZh\d1AY", "bunzip2"), "lzma": (b"\xfd7zXZ", "unxz")}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UNSUPPORTED = [
    (b"MATLAB 5.0", "a MATLAB file older than v7.3", "save it again with save(name, '-v7.3'), or use scipy.io.loadmat"),
    (b"\x0e\x03\x13\x01", "an HDF4 file", "convert it with h4toh5"),
    (b"GRIB", "a GRIB file", "convert it with grib_to_netcdf"),
    (b"BCF\x02", "a BCF file, the binary form of VCF", "convert it with: plink2 --bcf FILE --make-bed"),
    (b"BAM\x01", "a BAM file of reads", "count them first, with featureCounts or the like"),
    *((magic, "R's own format", "write the matrix with write.csv or Matrix::writeMM") for magic in (b"RDX", b"X\n\0")),
    (b"ARROW1", "an Arrow table", f"load it with pandas.read_feather {_SAVE}"),
    (b"II*\x00", "a TIFF image", f"load it with tifffile.imread {_SAVE}"),
    (b"MM\x00*", "a TIFF image", f"load it with tifffile.imread {_SAVE}"),
    (b"\x89PNG", "a PNG image", f"load it with imageio {_SAVE}"),
    (b"\xff\xd8\xff", "a JPEG image", f"load it with imageio {_SAVE}"),
    (b"SIMPLE  =", "a FITS file", f"load it with astropy.io.fits {_SAVE}"),
    (b"\xd0\xcf\x11\xe0", "an Excel workbook", "save the sheet as CSV"),
    (
        b"\x28\xb5\x2f\xfd",
        "compressed with zstd, or one chunk of a Zarr store",
        "unpack it, or name the store's folder",
    ),
    (b"version https://git-lfs", "a Git LFS pointer", "fetch the data with: git lfs pull"),
    *(
        (bytes([0x80, protocol]), "a pickle, which is never loaded", f"load it yourself {_SAVE}")
        for protocol in (2, 3, 4, 5)
    ),
]
_OTHER_TEXT = [
    (r"##fileformat=VCF|(#.*\n)*#CHROM\tPOS\tID", "a VCF file", "convert it with: plink2 --vcf FILE --make-bed"),
    (r'\s*\{|\s*\[\s*[-\d\[{"]', "JSON text", f"for Zarr metadata, name its folder; else load it {_SAVE}"),
    (r"\s*<(\?xml|!DOCTYPE|html)", "a web page or XML", "if it was downloaded, check the address and any login"),
    (r"##gff-version|##gtf|#!genome|@HD\t", "a list of features or reads", "name the table of counts instead"),
]
# These are tables of numbers, and only their names tell that the numbers are no measurements.
_PLINK_TEXT = {
    **dict.fromkeys((".bim", ".fam"), ("a PLINK file that lists variants or people", "name the .bed file beside it")),
    **dict.fromkeys((".pvar", ".psam"), ("part of a PLINK 2 fileset", "name the .pgen file beside it")),
    ".ped": ("PLINK's text form", "convert it with: plink2 --pedmap NAME --make-bed"),
}


def encoding_of(head: bytes) -> str | None:
    """None if these first bytes are not text."""
    zeros = [head[start::2].count(0) > 0.4 * len(head) for start in (0, 1)]
    unmarked = "utf-16-be" if zeros[0] else "utf-16-le" if zeros[1] else "utf-8-sig"
    encoding = next((name for mark, name in _MARKS if head.startswith(mark)), unmarked)
    text = head.decode(encoding, "ignore")
    return encoding if text and not re.search("[\0-\x08\x0e-\x19\x1c-\x1f]", text) else None


def _compression(head: bytes) -> str | None:
    return next((module for module, (magic, _) in _COMPRESSIONS.items() if re.match(magic, head)), None)


@contextmanager
def decompressed(file: LocalFile) -> Iterator[Any]:
    """Its content as a binary stream."""
    with open(file.path, "rb") as raw:
        if (name := _compression(raw.peek(HEAD_BYTES))) is None:
            yield raw
            return
        module = importlib.import_module(name)
        try:
            with module.open(raw) as stream:
                yield stream
        except (EOFError, OSError, zlib.error, getattr(module, "LZMAError", EOFError)) as error:
            if isinstance(error, DamageError) or getattr(error, "errno", None) or error.__cause__:
                raise
            raise DamageError(file.path, f"it is cut short or corrupt ({error})") from error


def sniff(file: File, tally: Tally) -> tuple[str, bytes]:
    """The format, which is "hdf5", "text", "matrix market" or a key of `_SIGNATURES`; and the first bytes."""
    head = file.read(0, min(file.size, HEAD_BYTES), tally).tobytes()
    if compression := _compression(head):
        if not isinstance(file, LocalFile):
            raise ValueError(f"{file.path} is compressed, and cannot be read in parts; download it")
        with decompressed(file) as stream:
            head = stream.read(HEAD_BYTES)
        if _binary_format(head) or head[257:262] == b"ustar":
            what = _binary_format(head) or "tar"
            remedy = "unpack it with " + ("tar" if what == "tar" else _COMPRESSIONS[compression][1])
            raise ValueError(f"{file.path} is a compressed {what} file, which cannot be read in parts; {remedy}")
        return _text_format(head, file.path), head
    # HDF5 may follow a user block of any power of two from 512 bytes.
    later = (file.read(2**power, 8, tally).tobytes() for power in range(10, 40) if 2**power + 8 <= file.size)
    return _binary_format(head) or ("hdf5" if _HDF5 in later else _text_format(head, file.path)), head


def _binary_format(head: bytes) -> str | None:
    found = next((format for format, signatures in _SIGNATURES.items() if head.startswith(signatures)), None)
    return found or ("hdf5" if _HDF5 in (head[:8], head[512:]) else None)


def _text_format(head: bytes, path: str) -> str:
    if problem := _problem(head, path):
        raise ValueError("{} is {}; {}".format(path, *problem))
    return "matrix market" if head.lower().startswith(b"%%matrixmarket") else "text"


def _problem(head: bytes, path: str) -> tuple[str, str] | None:
    """What it is, and the remedy."""
    if not head:
        return "empty", "restore or rewrite it"
    for magic, what, remedy in _UNSUPPORTED:
        if head.startswith(magic):
            return what, remedy
    if (encoding := encoding_of(head)) is None:
        return "in no format that is known here", "if it holds raw numbers, give shape and dtype (--shape, --dtype)"
    if listing := _PLINK_TEXT.get(os.path.splitext(re.sub(r"\.(gz|bz2|xz)$", "", path))[1].lower()):
        return listing
    for pattern, what, remedy in _OTHER_TEXT:
        if re.match(pattern, head.decode(encoding, "ignore"), re.I):
            return what, remedy
    return None


def describe_zip(path: str, members: list[str]) -> str:
    if any(name.startswith("xl/") for name in members):
        return f"{path} is an Excel workbook; save the sheet as CSV"
    return f"{path} is a zip with no Zarr store in it; unzip it and name the matrix inside"
