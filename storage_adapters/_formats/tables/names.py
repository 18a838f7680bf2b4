"""The names of a table's lines."""

from __future__ import annotations

import hashlib
import re
import unicodedata
import warnings
from collections.abc import Iterable

import numpy as np

from ..._core.index import Array

LONGEST_NAME = 300  # since every name in an array takes the room of the longest
_DIGEST_BYTES = 6


def as_names(texts: Iterable[str], place: str) -> Array:
    return np.array([_fitting(text if text.isascii() else _composed(text, place), place) for text in texts], str)


def _composed(text: str, place: str) -> str:
    """Accents may be typed in two ways, which must not keep names from matching."""
    if re.search("[\udc80-\udcff]", text):
        remedy = "name another encoding (--encoding) if need be"
        warnings.warn(f"{place} is not UTF-8, so its names are read as Windows-1252; {remedy}", stacklevel=2)
        text = text.encode(errors="surrogateescape").decode("cp1252", "replace")
    return unicodedata.normalize("NFC", text)


def _fitting(text: str, place: str) -> str:
    if len(text) <= LONGEST_NAME:
        return text
    warnings.warn(f"{place}: names of over {LONGEST_NAME} characters are shortened, but stay distinct", stacklevel=2)
    digest = hashlib.blake2b(text.encode(errors="replace"), digest_size=_DIGEST_BYTES).hexdigest()
    return f"{text[: LONGEST_NAME - len(digest) - 1]}…{digest}"
