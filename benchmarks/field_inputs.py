"""Each field's file at a size that hurts: real, enlarged from real data, or simulated. Each is written once."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

import numpy as np
import scipy.sparse

from . import stores
from .common import REAL_DATA, SCRATCH, real_matrix

_POPULATIONS = 11  # so that ten components stand out


def _written(name: str, write: Callable[[Path], object]) -> str:
    path = SCRATCH / name
    if not path.exists():
        SCRATCH.mkdir(exist_ok=True)
        write(partial := path.with_stem("partial"))
        for file in sorted(SCRATCH.glob(f"{partial.stem}.*"), key=lambda file: file == partial):
            file.rename(file.with_stem(path.stem))
    return str(path)


def cells(copies: int) -> str:
    """The real blood cells as if sequenced so many times, each time finding a molecule with a chance of 0.7."""
    import anndata

    def write(path: Path) -> None:
        real, rng = (
            scipy.sparse.csr_matrix(scipy.sparse.load_npz(REAL_DATA / "pbmc_counts.npz")),
            np.random.default_rng(0),
        )
        runs = [real.astype("f4") for _ in range(copies)]
        for run in runs:
            run.data[:] = rng.binomial(run.data.astype(int), 0.7)
            run.eliminate_zeros()
        anndata.AnnData(scipy.sparse.vstack(runs, "csr")).write_h5ad(path)

    return _written(f"cells-x{copies}.h5ad", write)


def genotypes(people: int, variants: int) -> str:
    """Populations whose allele frequencies have drifted apart by an F_ST of 0.003 to 0.08."""

    def write(path: Path) -> None:
        rng, drift = np.random.default_rng(0), np.geomspace(0.003, 0.08, _POPULATIONS)
        homes = rng.integers(_POPULATIONS, size=people)
        np.savetxt(path.with_suffix(".fam"), np.arange(people), "0 p%d 0 0 0 -9")
        np.savetxt(path.with_suffix(".bim"), np.arange(1, variants + 1).repeat(2).reshape(-1, 2), "1 rs%d 0 %d C T")
        with path.open("wb") as file:
            file.write(bytes([108, 27, 1]))
            for _ in range(0, variants, 500):
                old = rng.uniform(0.08, 0.5, (500, 1))
                new = np.clip(rng.normal(old, np.sqrt(drift * old * (1 - old))), 0.01, 0.99)
                thresholds = (256 * new).astype("u1")[:, homes]
                first, second = rng.integers(256, size=(2, 500, people), dtype="u1") >= thresholds
                bits = np.stack([first & second, first | second], axis=2)
                np.packbits(bits.reshape(500, -1), axis=1, bitorder="little").tofile(file)

    return _written(f"genotypes-{people}x{variants}.bed", write)


def images(count: int) -> str:
    """Fashion-MNIST, and its copies moved by a pixel in each direction."""

    def write(path: Path) -> None:
        real = real_matrix("fashion_mnist").reshape(-1, 28, 28)
        moved = [np.roll(real, (down, right), (1, 2)) for down in (0, 1, -1) for right in (0, 1, -1)]
        np.save(path, np.concatenate(moved)[:count].reshape(count, -1).astype("f4"))

    return _written(f"images-{count}x784.npy", write)


def video(count: int) -> str | None:
    """A frame to a chunk, as a camera would write it."""
    frames = stores.video(count)
    return None if frames is None else stores.of_array("frames", "h5", frames, (1, frames.shape[1]))


def text(count: int) -> str:
    """A dictionary's entries by tf-idf."""

    def write(path: Path) -> None:
        from sklearn.feature_extraction.text import TfidfTransformer

        counts = scipy.sparse.csr_matrix(scipy.sparse.load_npz(REAL_DATA / "dictionary_terms.npz"))[:count]
        scipy.sparse.save_npz(path, TfidfTransformer().fit_transform(counts.astype("f4")), compressed=False)

    return _written(f"text-{count}.npz", write)


def vocabulary(count: int) -> str:
    """A language model's word embeddings, which come roughly in order of frequency."""

    def write(path: Path) -> None:
        from huggingface_hub import hf_hub_download
        from safetensors import safe_open

        with safe_open(hf_hub_download("FacebookAI/xlm-roberta-base", "model.safetensors"), "np") as model:
            np.save(path, model.get_tensor("roberta.embeddings.word_embeddings.weight")[:count])

    return _written(f"vocabulary-{count}x768.npy", write)


def patches(count: int) -> str | None:
    """The squares of 16 x 16 pixels of so many frames, in the order of time."""

    def write(path: Path) -> None:
        frames = stores.video(count)
        assert frames is not None
        np.save(path, frames.reshape(-1, 16, 768 // 16, 16 * 3).swapaxes(1, 2).reshape(-1, 16 * 16 * 3))

    return _written(f"patches-x{count}.npy", write) if stores.VIDEO.exists() else None


def distances(count: int) -> str:
    """Between images of Fashion-MNIST that are sorted by brightness, so that no run of rows is like another."""

    def write(path: Path) -> None:
        from sklearn.metrics import euclidean_distances

        points = real_matrix("fashion_mnist")[:count].astype("f4")
        np.save(path, euclidean_distances(points[np.argsort(points.sum(axis=1))]))

    return _written(f"distances-{count}x{count}.npy", write)
