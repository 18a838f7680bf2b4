"""Products of blocks with thin matrices."""

from __future__ import annotations

import operator
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from storage_adapters._internal import Array, Index, Long, Rectangle, for_a_loop

from .._linalg.blocks import Block, Dense
from .._linalg.folding import folded, joined
from .._linalg.probe import PROBES, signs
from .._linalg.tall import add_product, aligned_zeros, row_blocks, wide

Inspector = Callable[[Rectangle, Block, Array], Any]  # (piece, its block, the band's rows of the product)


class BandMemory:
    """For each running task, places for the blocks of a band, still filled with an earlier one.

    Replacing blocks one at a time lets the allocator reuse them. Freed all at once they go back to the system, and
    faulting them in again costs as much as decoding.
    """

    def __init__(self) -> None:
        self._unused: deque[list[Any]] = deque()

    def __reduce__(self) -> tuple[Any, ...]:
        return BandMemory, ()

    @contextmanager
    def places(self) -> Iterator[list[Any]]:
        held: list[Any] = []
        with suppress(IndexError):
            held = self._unused.pop()
        yield held
        self._unused.append(held)

    def clear(self) -> None:
        self._unused.clear()


class Band(NamedTuple):
    """Whole lines, and the pieces in which they come. `known` are these lines of a factor to deflate by.

    A band that `is_cut` is fetched whole, and its pieces are made from that whenever they are needed.
    """

    lines: slice
    pieces: list[Rectangle]
    known: Array | None = None
    is_cut: bool = False


class Iteration(NamedTuple):
    """What all tasks of a pass share. Without `memory`, the pieces of each band come twice.

    With `scales`, known × scales is taken off the product. With `probe_seed`, the product back is also taken of
    random signs. With `forms_residual`, it is taken with M − Y Vᵀ in place of M. With `fold_seed`, the rows of Y
    are folded, together with the random signs of that seed.
    """

    basis: Array
    memory: BandMemory | None = None
    scales: Array | None = None
    probe_seed: int | None = None
    forms_residual: bool = False
    goes_back: bool = True
    inspect: Inspector | None = None
    is_sparse: bool = False
    fold_seed: int | None = None


@dataclass(frozen=True)
class Products:
    """The share of some neighbouring bands in Y = M V̄, Mᵀ Ȳ, ‖M‖² and ‖M − Y Vᵀ‖²."""

    bands: list[tuple[slice, Array]]
    back: Array | None
    energy: float
    residual: float
    findings: Any = None
    triangle: Array | None = None

    def __add__(self, other: Products) -> Products:
        return Products(
            self.bands + other.bands,
            None if self.back is None or other.back is None else self.back + other.back,
            self.energy + other.energy,
            self.residual + other.residual,
            together(self.findings, other.findings),
            together(self.triangle, other.triangle, joined),
        )


def together(first: Any, second: Any, join: Callable[[Any, Any], Any] = operator.add) -> Any:
    """Either may be None."""
    if first is None or second is None:
        return second if first is None else first
    return join(first, second)


def both_products(blocks: Iterator[Block], bands: list[Band], iteration: Iteration) -> Products:
    with iteration.memory.places() if iteration.memory else nullcontext() as places:
        products = _both_products(blocks, bands, iteration, places)
    if iteration.fold_seed is None:
        return products
    return replace(products, bands=[], triangle=folded(products.bands, iteration.fold_seed))


def _both_products(
    blocks: Iterator[Block], bands: list[Band], iteration: Iteration, places: list[Any] | None
) -> Products:
    basis = iteration.basis
    width = basis.shape[1] + (0 if iteration.probe_seed is None else PROBES)
    needs_no_more = iteration.goes_back and not (iteration.forms_residual or iteration.inspect)
    if (
        iteration.is_sparse
        and needs_no_more
        and basis.dtype.kind == "f"
        and all(len(band.pieces) == 1 for band in bands)
    ):
        return _in_one_visit(blocks, bands, iteration, aligned_zeros((len(basis), width), basis.dtype))
    back = np.empty((len(basis), width), basis.dtype) if iteration.goes_back else None
    products: list[tuple[slice, Array]] = []
    findings, energy, residual = None, 0.0, 0.0
    for lines, pieces, known, is_cut in bands:
        product = np.zeros((lines.stop - lines.start, basis.shape[1]), basis.dtype)
        held = places if len(pieces) > 1 and not is_cut else None
        if held is not None:
            held[:] = (held + [None] * len(pieces))[: len(pieces)]
        for slot, ((_, across), block) in enumerate(zip(pieces, blocks, strict=False)):
            product += block.times(basis[across].conj())
            energy += block.energy() if known is None else 0
            if held:
                held[slot] = block
        if known is not None:
            product -= known * iteration.scales
        thin = product.conj()
        if iteration.probe_seed is not None:
            thin = np.hstack([thin, signs(iteration.probe_seed, lines)])
        again = [block] if len(pieces) == 1 else held or blocks
        for piece, block in zip(pieces, again, strict=False):
            if iteration.inspect:
                findings = together(findings, iteration.inspect(piece, block, product))
            if iteration.forms_residual:
                block = _residual(block, product, basis[piece[1]])
                residual += block.energy()
            if back is not None:
                block.transposed_times(thin, back[piece[1]], add=bool(products))
        products.append((lines, product))
        del again, block
    return Products(products, back, energy, residual, findings)


def _in_one_visit(blocks: Iterator[Block], bands: list[Band], iteration: Iteration, back: Array) -> Products:
    """Sparse bands of whole lines, each line of which is multiplied there and back before the next."""
    basis, products, energy = for_a_loop(iteration.basis), [], 0.0
    width, shifts = basis.shape[1], []
    for (lines, _, known, _), block in zip(bands, blocks, strict=False):
        product = aligned_zeros((block.shape[0], width), basis.dtype)
        if known is not None:
            np.multiply(known, -np.asarray(iteration.scales), out=product)
        if isinstance(block, Dense):  # it had gaps
            product += block.times(basis)
            block.transposed_times(product, back[:, :width], add=True)
        else:
            shifts += block.add_products_but_for_shift(basis, product, back[:, :width])
        if iteration.probe_seed is not None:
            block.transposed_times(signs(iteration.probe_seed, lines).astype(basis.dtype), back[:, width:], add=True)
        energy += block.energy() if known is None else 0
        products.append((lines, product))
    if shifts:  # all in one sweep over the sums, which may be larger than a band
        across, sums = (np.array(vectors) for vectors in zip(*shifts, strict=True))
        add_product(back[:, :width], across.T, -sums)
    return Products(products, back, energy, 0.0)


def _residual(block: Block, product: Array, basis: Array) -> Dense:
    values = block.dense()
    model = (basis @ product.T).T if values.flags.f_contiguous else product @ basis.T
    return Dense(np.subtract(values, model, out=model))


def product(blocks: Iterator[Block], spans: list[Index], thin: Long) -> Array:
    """Blocks that lie side by side, times a thin matrix."""
    return np.asarray(sum(block.times(thin[span]) for span, block in zip(spans, blocks, strict=False)))


def band_products(blocks: Iterator[Block], argument: Any, thin: Array) -> list[Array]:
    """Blocks of whole lines, each times a thin matrix."""
    return [block.times(thin) for block in blocks]


def product_and_gaps(blocks: Iterator[Block], spans: list[Index], thin: Array) -> Array:
    """For each row, r + 1 vectors: its product with `thin`, then the Gram matrix of the rows of `thin` at its gaps."""
    rank, sums = thin.shape[1], None
    for span, block in zip(spans, blocks, strict=False):
        part = thin[span]
        if sums is None:
            sums = np.zeros((block.shape[0], rank + 1, rank), np.result_type(thin, "f8"))
        sums[:, 0] += block.times(part)
        if block.gaps is None:
            continue
        columns = np.flatnonzero(block.gaps.any(axis=0) & part.any(axis=1))
        for some in row_blocks(np.broadcast_to(0, (len(columns), max(rank**2, len(sums))))):
            lines = wide(part[columns[some]])
            outers = (lines.conj()[:, :, None] * lines[:, None]).reshape(len(lines), rank**2)
            sums[:, 1:] += (block.gaps[:, columns[some]].astype("f8") @ outers).reshape(-1, rank, rank)
    assert sums is not None
    return sums


def scores_from_known_entries(sums: Array, gram: Array) -> Array:
    """The least-squares scores of rows with gaps, from `product_and_gaps` and the Gram matrix of all of `thin`."""
    scores = sums[:, 0].copy()
    gappy = np.flatnonzero(sums[:, 1:].any(axis=(1, 2)))
    for some in row_blocks(np.broadcast_to(0, (len(gappy), gram.size))):
        rows = gappy[some]
        strengths, directions = np.linalg.eigh(gram - sums[rows, 1:])
        # A direction that the known entries all but miss is left at 0, as imputation leaves it.
        seen = strengths > np.maximum(1e-6 * strengths[:, -1:], 1e-12)
        within = np.einsum("ij,ijk->ik", scores[rows], directions) * seen / np.where(seen, strengths, 1)
        scores[rows] = np.einsum("ik,ijk->ij", within, directions.conj())
    return scores
