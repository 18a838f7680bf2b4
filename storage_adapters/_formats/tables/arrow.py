"""Arrow's types and arrays, as kinds of column and as numbers."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._core.index import Array
from .columns import Kind

_SPARK_FIELDS = ["type", "size", "indices", "values"]


def _stored(kind: Any) -> Any:
    """A tensor is stored as a list."""
    return getattr(kind, "storage_type", kind)


def _is_list(kind: Any) -> bool:
    from pyarrow import types

    return bool(types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind))


def _fields(kind: Any) -> list[str]:
    from pyarrow import types

    return [field.name for field in kind] if types.is_struct(kind) else []


def _innermost(kind: Any) -> Any:
    kind = _stored(kind)
    if _fields(kind) == _SPARK_FIELDS or len(_fields(kind)) == 1:
        return _innermost(kind[-1].type) if _is_list(_stored(kind[-1].type)) else kind
    return _innermost(kind.value_type) if _is_list(kind) else kind


def kind_of(kind: Any) -> Kind:
    from pyarrow import types

    inner = _innermost(kind)
    if types.is_integer(inner) or types.is_floating(inner) or types.is_boolean(inner) or types.is_decimal(inner):
        return Kind.VECTOR if types.is_nested(_stored(kind)) else Kind.NUMBER
    return Kind.OTHER if types.is_nested(_stored(kind)) or "binary" in str(kind) else Kind.TEXT


def float_type(kind: Any) -> np.dtype[Any]:
    """Any value may be null, so all are read as floats."""
    from pyarrow import types

    inner = _innermost(kind)
    return np.dtype("f4" if inner.bit_width <= 16 or types.is_float32(inner) else "f8")


def floats(column: Any, dtype: np.dtype[Any]) -> Array:
    from pyarrow import from_numpy_dtype

    if not column.null_count and str(column.type) == "halffloat":
        return np.asarray(column.to_numpy().astype(dtype))
    return np.asarray(column.cast(from_numpy_dtype(dtype), safe=False).to_numpy(zero_copy_only=False))


def vectors_of(column: Any, dtype: np.dtype[Any]) -> tuple[Array, Array]:
    """(the length of each, with NaN where there is none; all their values)."""
    if hasattr(column, "chunks"):
        column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    column = getattr(column, "storage", column)
    if _fields(column.type) == _SPARK_FIELDS:
        return _spark_vectors(column, dtype)
    if _fields(column.type):
        return vectors_of(column.flatten()[0], dtype)
    lengths, inner = column.value_lengths().to_numpy(zero_copy_only=False), column.flatten()
    if kind_of(inner.type) is Kind.NUMBER:
        return lengths, floats(inner, dtype)
    inner_lengths, values = vectors_of(inner, dtype)
    ends = np.r_[0, np.cumsum(np.nan_to_num(inner_lengths))][np.r_[0, np.cumsum(np.nan_to_num(lengths))].astype(int)]
    return np.diff(ends) + 0 * lengths, values


def _spark_vectors(column: Any, dtype: np.dtype[Any]) -> tuple[Array, Array]:
    """Spark marks a sparse one by the type 0, and gives only that a size and indices."""
    kinds, sizes, indices, entries = column.flatten()
    counts, values = vectors_of(entries, dtype)
    is_sparse = kinds.to_numpy(zero_copy_only=False) == 0
    if not is_sparse.any():
        return counts, values
    lengths = np.where(is_sparse, sizes.to_numpy(zero_copy_only=False), counts)
    whole_counts, whole_lengths = (np.nan_to_num(own).astype(np.intp) for own in (counts, lengths))
    rows = np.repeat(np.arange(len(lengths)), whole_counts)
    places = np.arange(len(values)) - (np.cumsum(whole_counts) - whole_counts)[rows]
    places[is_sparse[rows]] = indices.filter(is_sparse).flatten().to_numpy()
    if ((places < 0) | (places >= whole_lengths[rows])).any():
        raise OSError("a sparse vector has an index beyond its size")
    dense = np.zeros(whole_lengths.sum(), dtype)
    dense[(np.cumsum(whole_lengths) - whole_lengths)[rows] + places] = values
    return lengths, dense
