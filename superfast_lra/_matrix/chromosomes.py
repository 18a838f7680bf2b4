"""Which chromosomes are autosomes."""

from __future__ import annotations

from typing import Any

import numpy as np

from storage_adapters._internal import Coordinate, bands_along, chromosome_key

_NOT_DIPLOID, _HUMAN_AUTOSOMES, _LAST_HUMAN_CODE = ("X", "Y", "MT"), 22, 26


def names_in(chromosomes: Coordinate) -> set[Any]:
    every = chromosomes.values
    return {name for band in bands_along(every) for name in np.unique(every[band]).tolist()}


def is_human(chromosomes: Coordinate, names: set[Any]) -> bool:
    """As PLINK assumes, unless the file says otherwise or has higher numbers."""
    if "autosomes" in chromosomes.attributes:
        return bool(chromosomes.attributes["autosomes"] == _HUMAN_AUTOSOMES)
    return all(int(name) <= _LAST_HUMAN_CODE for name in map(str, names) if name.isdecimal())


def other_than_autosomes(chromosomes: Coordinate) -> list[Any]:
    names = names_in(chromosomes)
    last = chromosomes.attributes.get("autosomes", _HUMAN_AUTOSOMES if is_human(chromosomes, names) else None)
    codes = () if last is None else (last + 1, last + 2, last + 4)  # PLINK's, for X, Y and MT

    def is_other(name: str) -> bool:
        return int(name) in codes if name.isdecimal() else chromosome_key(name) in _NOT_DIPLOID

    return sorted(name for name in names if is_other(str(name)))


def is_unknown_species(chromosomes: Coordinate) -> bool:
    """If so, some of its numbers may stand for sex chromosomes."""
    names = names_in(chromosomes)
    is_told = "autosomes" in chromosomes.attributes or other_than_autosomes(chromosomes)
    return not (is_told or is_human(chromosomes, names))
