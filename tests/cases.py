"""Random small problems that cross every option with every kind of source, for the tests against the oracle."""

import tempfile
import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import scipy.sparse
from hypothesis import strategies as st

from superfast_lra import AccuracyWarning, approximate

from . import oracle
from .servers import url_of
from .support import write_hdf5, write_npy, write_npz, write_parquet

TRUE_RANK = 4
COLUMN_DIMENSIONS = (6, 20)
FORMS = [
    "dense",
    "fortran",
    "csr",
    "csc",
    "tiles",
    "row chunks",
    "column chunks",
    "3-d tiles",
    "npy",
    "stack",
    "twin files",
    "npz",
    "parquet",
    "url",
]
SAMPLED_FACTORS = dict.fromkeys(["csr", "row chunks", "npy", "npz", "parquet", "url"], "right")
SAMPLED_FACTORS |= {"csc": "left", "column chunks": "left"}


@dataclass(frozen=True)
class Case:
    form: str
    method: str  # "auto" loads these small stores
    dtype: str = "f8"
    rows: int = 150
    rank: int | None = 3
    tolerance: float | None = None
    center: bool = False
    scale: bool = False
    weighted: bool = False
    masked: bool = False
    missing: str = "refuse"
    factors: str = "both"
    started: bool = False
    seed: int = 0

    @cached_property
    def values(self):
        return self.more_rows(self.rows, 0)

    def more_rows(self, count, batch):
        """Four components in noise, around a mean, with a quarter of the entries 0 where the form is sparse."""
        n, shared, own = np.prod(COLUMN_DIMENSIONS), *(np.random.default_rng([self.seed, k]) for k in (0, batch + 1))

        def normal(rng, *shape):
            parts = rng.standard_normal((2, *shape))
            return parts[0] + 1j * parts[1] if self.dtype == "c16" else parts[0]

        signal = normal(own, count, TRUE_RANK) * [4, 2.5, 1.5, 1] @ normal(shared, TRUE_RANK, n)
        values = (signal + 0.3 * normal(own, count, n) + normal(shared, n)) * shared.uniform(0.5, 2, n)
        if self.form in ("csr", "csc"):
            values[abs(values) < 1.5] = 0
        if self.missing != "refuse":
            values[own.random(values.shape) < 0.1] = np.nan
        if self.masked:
            values[own.random(count) < 0.15] = values[:, self.masked_columns] = np.nan
        return values.astype(self.dtype)

    @property
    def masked_columns(self):
        return [0, *range(40, 47)] if self.masked else []

    @property
    def weights(self):
        if not self.weighted:
            return None
        weights = np.linspace(3, 0.5, np.prod(COLUMN_DIMENSIONS))
        weights[5], weights[self.masked_columns] = 0, np.nan
        return weights

    @cached_property
    def folder(self):
        return tempfile.TemporaryDirectory()

    def path(self, name):
        return Path(self.folder.name) / name

    def stored(self, values, name, form):
        m, n = values.shape
        chunks = {"tiles": (4, 4), "row chunks": (3, n), "column chunks": (m, 3)}
        if form in chunks:
            return write_hdf5(self.path(f"{name}.h5"), values, chunks[form])
        return {
            "dense": lambda: values,
            "fortran": lambda: np.asfortranarray(values),
            "csr": lambda: scipy.sparse.csr_matrix(values),
            "csc": lambda: scipy.sparse.csc_array(values),
            "3-d tiles": lambda: write_hdf5(self.path(f"{name}.h5"), values.reshape(m, *COLUMN_DIMENSIONS), (4, 2, 2)),
            "npy": lambda: write_npy(self.path(f"{name}.npy"), values),
            "npz": lambda: write_npz(self.path(f"{name}.npz"), values, compressed=True),
            "parquet": lambda: write_parquet(self.path(f"{name}.parquet"), values, 3),
            "url": lambda: url_of(write_npy(self.path(f"{name}.npy"), values)),
            "twin files": lambda: [
                write_hdf5(self.path(f"{name}{number}.h5"), part, (4, 4))
                for number, part in enumerate(np.array_split(values, 5))
            ],
            "stack": lambda: [write_hdf5(self.path(f"{name}.h5"), values[: m // 2], (4, 4)), values[m // 2 :]],
        }[form]()

    @cached_property
    def source(self):
        return self.stored(self.values, "source", self.form)

    @property
    def options(self):
        names = ("rank", "tolerance", "center", "scale", "weights", "missing", "factors", "method", "seed")
        return {name: getattr(self, name) for name in names} | {"max_read": 2.0 if self.method == "sample" else None}

    @cached_property
    def result(self):
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            if not self.started:
                return approximate(self.source, **self.options)
            rough = approximate(self.source, **self.options | {"excess": 1, "factors": "both"})
            own = {name: self.options[name] for name in ("rank", "tolerance", "factors", "method")}
            return approximate(self.source, start=rough, **own)

    @cached_property
    def exact(self):
        return oracle.Definition.of(self.values, self.center, self.scale, self.weights)

    def definition(self, result=None):
        """Imputation depends on Vt, so for a result without one it is taken from its twin with both factors."""
        result = result or self.result
        if self.missing == "impute" and result.Vt is None:
            result = replace(self, factors="both").result
        return self.exact.as_in(result)

    def errors(self, result, definition=None):
        """The true relative error and excess of a result."""
        definition = definition or self.definition(result)
        matrix = definition.matrix(self.values)
        ideal = matrix if self.missing == "impute" else replace(definition, mean=self.exact.mean).matrix(self.values)
        squared = np.linalg.norm(matrix - oracle.approximation(matrix, result)) ** 2
        return np.sqrt(squared) / np.linalg.norm(ideal), oracle.excess(squared, ideal, result.rank)

    @property
    def excess(self):
        """The default target, which the manual lets a converged sample miss by half."""
        return 0.075 if self.method == "sample" else 0.05

    @property
    def rounding(self):
        """Relative to the largest value of an answer."""
        return 2e-5 if self.dtype == "f4" else 1e-9


@st.composite
def cases(draw, factors=("both", "right", "left"), forms=FORMS, dtypes=("f4", "f8", "c16"), **fixed):
    def pick(name, *choices):
        return fixed[name] if name in fixed else draw(st.sampled_from(choices))

    form, factors = pick("form", *forms), draw(st.sampled_from(factors))
    center, scale = pick("center", False, True), pick("scale", False, True)
    missing, started = pick("missing", "refuse", "refuse", "mean", "impute"), pick("started", False, False, True)
    needs_pass = missing != "refuse" or started or SAMPLED_FACTORS.get(form, factors) != factors
    needs_pass |= SAMPLED_FACTORS.get(form) == "left" and (center or scale)
    method = pick("method", *(["auto", "stream"] if needs_pass else ["sample", "sample", "auto", "stream"]))
    tolerance = pick("tolerance", None, None, 0.3, 0.6)
    return Case(
        form=form,
        method=method,
        dtype=draw(st.sampled_from([dtype for dtype in dtypes if form != "parquet" or dtype != "c16"])),
        rows=600 if method == "sample" else pick("rows", 40, 150),
        rank=None if tolerance else pick("rank", 1, 3, TRUE_RANK),
        tolerance=tolerance,
        center=center,
        scale=scale,
        weighted=pick("weighted", False, True),
        masked=pick("masked", False, True),
        missing=missing,
        factors=factors,
        started=started,
        seed=draw(st.integers(0, 99)),
    )
