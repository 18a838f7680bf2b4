"""Tells what a file is from its content."""

from __future__ import annotations

from .._core.access import Tally
from .._transport.files import LocalFile

_HDF5 = b"\x89HDF\r\n\x1a\n"
_SAVE = "and save it with numpy.save"
_UNSUPPORTED = [
    (b"MATLAB 5.0", "a MATLAB file older than v7.3", "save it again with save(name, '-v7.3'), or use scipy.io.loadmat"),
    (b"CDF\x05", "a CDF-5 netCDF file", "convert it with: nccopy -k nc4 IN.nc OUT.nc"),
    (b"\x0e\x03\x13\x01", "an HDF4 file", "convert it with h4toh5"),
    (b"GRIB", "a GRIB file", "convert it with grib_to_netcdf"),
    (b"PAR1", "a Parquet table", f"load it with pandas.read_parquet {_SAVE}"),
    (b"ARROW1", "an Arrow table", f"load it with pandas.read_feather {_SAVE}"),
    (b"%%MatrixMarket", "a Matrix Market file", "load it with scipy.io.mmread and pass the matrix in Python"),
    (b"II*\x00", "a TIFF image", f"load it with tifffile.imread {_SAVE}"),
    (b"MM\x00*", "a TIFF image", f"load it with tifffile.imread {_SAVE}"),
    (b"\x89PNG", "a PNG image", f"load it with imageio {_SAVE}"),
    (b"\xff\xd8\xff", "a JPEG image", f"load it with imageio {_SAVE}"),
    (b"SIMPLE  =", "a FITS file", f"load it with astropy.io.fits {_SAVE}"),
    (b"\xd0\xcf\x11\xe0", "an Excel workbook", f"load it with pandas.read_excel {_SAVE}"),
    (b"\x1f\x8b", "compressed with gzip", "unpack it with gunzip"),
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
    """The format, one of "npy", "zip", "netcdf3" and "hdf5", and the first bytes."""
    head = file.read(0, min(file.size, 520), tally).tobytes()
    for magic, format in ((b"\x93NUMPY", "npy"), (b"PK", "zip"), (b"CDF\x01", "netcdf3"), (b"CDF\x02", "netcdf3")):
        if head.startswith(magic) and (format != "zip" or head[2:4] in (b"\x03\x04", b"\x05\x06")):
            return format, head
    # HDF5 may follow a user block of any power of two from 512 bytes.
    later = (file.read(2**power, 8, tally).tobytes() for power in range(10, 40) if 2**power + 8 <= file.size)
    if _HDF5 in (head[:8], head[512:]) or _HDF5 in later:
        return "hdf5", head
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
    utf16 = head[:2] in (b"\xff\xfe", b"\xfe\xff") or not any(head[1::2]) or not any(head[::2])
    if all(byte >= 32 or byte in b"\t\r\n\x1a" for byte in (head.replace(b"\0", b"") if utf16 else head)) and any(head):
        return "text, such as CSV, which cannot be read in parts", f"load it with numpy.loadtxt or pandas {_SAVE}"
    return "in no format that is known here", "if it holds raw numbers, give shape and dtype (--shape, --dtype)"


def describe_zip(path: str, members: list[str]) -> str:
    if "indptr.npy" in members:
        return f"{path} is a SciPy sparse .npz; load it with scipy.sparse.load_npz and pass the matrix in Python"
    if any(name.endswith(".npy") for name in members):
        return f"{path} is a NumPy .npz archive, which cannot be read in parts; unzip it and name a .npy inside"
    if any(name.startswith("xl/") for name in members):
        return f"{path} is an Excel workbook; load it with pandas.read_excel {_SAVE}"
    return f"{path} is a zip with no Zarr store in it; unzip it and name the matrix inside"
