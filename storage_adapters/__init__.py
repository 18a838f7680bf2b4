"""One counted matrix interface over Zarr, HDF5, netCDF, flat files, arrays in memory and entry functions."""

from ._core.access import Access
from ._core.matrix import Matrix
from ._open import from_function, open_matrix

__all__ = ["Access", "Matrix", "from_function", "open_matrix"]
