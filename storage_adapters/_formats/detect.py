"""Tells what a file is from its content."""

from __future__ import annotations

from .._core.access import Tally
from .._transport.files import LocalFile
from .text import GZIP, encoding_of

_HDF5 = b"\x89HDF\r\n\x1a\n"
_SAVE = "and save it with numpy.save"
_SIGNATURES = {
    "npy": (b"\x93NUMPY",),
    "zip": (b"PK\x03\x04", b"PK\x05\x06"),
    "netcdf3": (b"CDF\x01", b"CDF\x02", b"CDF\x05"),
    "plink": (b"\x6c\x1b\x00", b"\x6c\x1b\x01"),
    "parquet": (b"PAR1",),
    "text": (GZIP,),
}
_UNSUPPORTED = [
    (b"MATLAB 5.0", "a MATLAB file older than v7.3", "save it again with save(name, '-v7.3'), or use scipy.io.loadmat"),
    (b"\x0e\x03\x13\x01", "an HDF4 file", "convert it with h4toh5"),
    (b"GRIB", "a GRIB file", "convert it with grib_to_netcdf"),
    (b"\x6c\x1b", "a PLINK 2 .pgen file", "convert it with: plink2 --pfile NAME --make-bed"),
    (b"##fileformat=VCF", "a VCF file", "convert it with: plink2 --vcf FILE --make-bed"),
    (b"ARROW1", "an Arrow table", f"load it with pandas.read_feather {_SAVE}"),
    (b"%%MatrixMarket", "a Matrix Market file", "load it with scipy.io.mmread and pass the matrix in Python"),
    (b"II*\x00", "a TIFF image", f"load it with tifffile.imread {_SAVE}"),
    (b"MM\x00*", "a TIFF image", f"load it with tifffile.imread {_SAVE}"),
    (b"\x89PNG", "a PNG image", f"load it with imageio {_SAVE}"),
    (b"\xff\xd8\xff", "a JPEG image", f"load it with imageio {_SAVE}"),
    (b"SIMPLE  =", "a FITS file", f"load it with astropy.io.fits {_SAVE}"),
    (b"\xd0\xcf\x11\xe0", "an Excel workbook", "save the sheet as CSV"),
    (b"BZh", "compressed with bzip2", "unpack it with bunzip2"),
    (b"\xfd7zXZ", "compressed with xz", "unpack it with unxz"),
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


def sniff(file: LocalFile, tally: Tally) -> tuple[str, bytes]:
    """The format, which is "hdf5" or a key of `_SIGNATURES`, and the first bytes."""
    head = file.read(0, min(file.size, 520), tally).tobytes()
    for format, signatures in _SIGNATURES.items():
        if head.startswith(signatures):
            return format, head
    # HDF5 may follow a user block of any power of two from 512 bytes.
    later = (file.read(2**power, 8, tally).tobytes() for power in range(10, 40) if 2**power + 8 <= file.size)
    if _HDF5 in (head[:8], head[512:]) or _HDF5 in later:
        return "hdf5", head
    if not head.lstrip().startswith((b"{", *(magic for magic, _, _ in _UNSUPPORTED))) and encoding_of(head):
        return "text", head
    what, remedy = _describe(head)
    raise ValueError(f"{file.path} is {what}; {remedy}")


def _describe(head: bytes) -> tuple[str, str]:
    if not head:
        return "empty", "restore or rewrite it"
    for magic, what, remedy in _UNSUPPORTED:
        if head.startswith(magic):
            return what, remedy
    if head.lstrip().startswith(b"{"):
        return "JSON text", "if it is Zarr metadata, name the folder that holds it"
    return "in no format that is known here", "if it holds raw numbers, give shape and dtype (--shape, --dtype)"


def describe_zip(path: str, members: list[str]) -> str:
    if any(name.startswith("xl/") for name in members):
        return f"{path} is an Excel workbook; save the sheet as CSV"
    return f"{path} is a zip with no Zarr store in it; unzip it and name the matrix inside"
