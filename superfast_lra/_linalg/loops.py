"""The compiled loops of this folder, and what to call them in a version line."""

from __future__ import annotations

from storage_adapters._internal import READING_LOOPS, Loops

LOOPS = Loops("superfast_lra._linalg._loops")


def kernels_in_use() -> str:
    if not (LOOPS and READING_LOOPS):
        return "NumPy kernels"
    return f"compiled kernels{('', ', AVX2', ', AVX-512')[int(LOOPS('vector_level'))]}"
