"""`approximate` and `pca`, the two main entrances."""

from __future__ import annotations

import os
import textwrap
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from .._driver.checkpoint import discard_checkpoint, without_leftovers
from .._matrix.steps.registry import forms_of_steps
from .._results.shortfall import warn_unless_converged
from .fitting import Job, fit, job_for
from .output import claimed
from .result import Result, as_result
from .sources import READING_KEYWORDS, opened

Entrance = TypeVar("Entrance", bound=Callable[..., Result])

_KEYWORDS = """\
Parameters
----------
source
    A path, a URL, a glob or list of them to stack, an array or table of any common library, or what
    `storage_adapters.open_matrix` returns. It is only ever read.
rank
    The number of components. Give this or `tolerance`.
dataset
    The array to use in a file that holds several, or a list of variables to join side by side.
rows, columns
    The lines to use: a slice, positions, a mask, labels, the name of a boolean annotation, or a dict of conditions on
    dimensions, annotations and parts of dates, such as {"lat": slice(-20, 20)}, {"sample": ["a", "b"]} or
    {"time.month": [12, 1, 2]}. The order is: rows, each step of `prepare`, columns, then centring and scaling.
prepare
    Steps in their order, which become part of the result: functions that work entry by entry, or any of these:
{steps}
missing_value
    A number, or several, that stand for NaN in the source.
tolerance
    Instead of `rank`: use the smallest rank whose relative error is at most this.
excess
    How far from optimal the answer may be. At 0.05, its squared error is within 5% of the best of its rank.
precision
    A bound on the relative error of every singular value, down to rounding level. None sets no such bound.
center
    Subtract each column's mean.
scale
    Divide each column by its standard deviation.
factors
    "both", "right" (`Vt`) or "left" (`U`). The other factor is None, and costs no reads.
method
    "auto" chooses. "sample" never makes a pass over the data. "stream" always does, so its error is measured.
max_read
    A cap on bytes read / bytes stored; 0.25 by default for "sample".
memory
    A cap on what the call allocates, in bytes or as text such as "2GB"; 80% of what is free by default.
seed
    The same seed, source and options give the same answer.
missing
    What to do about scattered NaN: "refuse", "mean" or "impute". Wholly missing rows and columns are always left out.
weights
    A factor for each column, or an array (or its path) that broadcasts to the columns' dimensions. It is matched by
    its labels if it has any, and may be NaN only where the column is wholly missing.
start
    An earlier result, or its path, to improve by passes. Its selection, steps, centring, scaling, weights and filling
    carry over, and so do its rank, memory and threads if none are given.
out
    A path at which the result is saved as it is made. A factor that does not fit in `memory` then stays on disk, and
    is read by slices.
overwrite
    Replace an earlier result at `out`. It stays whole until the new one is.
checkpoint
    A file for the state of the run. After a crash, the same call goes on from it.
checkpoint_every
    The seconds between two saves of that file.
threads
    The number of local threads; all cores, up to 16, by default.
client
    A dask.distributed Client, on whose workers the source is read.
progress
    Show progress bars on standard error.

Returns
-------
Result
    `U`, `s` and `Vt`, with the `error`, the `uncertainty` of each component, and the `access` that it took.
    If a target is missed, it has not `converged`, and an `AccuracyWarning` says what to raise."""


def _with_keywords(entrance: Entrance) -> Entrance:
    """Both entrances take the same ones."""
    if entrance.__doc__:
        head, tail = entrance.__doc__.split("{keywords}")
        indent = head.rpartition("\n")[2]
        keywords = _KEYWORDS.replace("{steps}", textwrap.indent(textwrap.fill(f"{forms_of_steps()}.", 112), "    "))
        entrance.__doc__ = head + textwrap.indent(keywords, indent).lstrip() + tail
    return entrance


@_with_keywords
def approximate(
    source: Any,
    rank: int | None = None,
    *,
    dataset: str | Sequence[str] | None = None,
    rows: Any = None,
    columns: Any = None,
    prepare: Any = (),
    missing_value: Any = None,
    tolerance: float | None = None,
    excess: float = 0.05,
    precision: float | None = None,
    center: bool = False,
    scale: bool = False,
    factors: str = "both",
    method: str = "auto",
    max_read: float | None = None,
    memory: int | str | None = None,
    seed: int = 0,
    missing: str = "refuse",
    weights: Any = None,
    start: Result | str | os.PathLike[str] | None = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float = 60,
    threads: int | None = None,
    client: Any = None,
    progress: bool = False,
) -> Result:
    """A near-optimal truncated SVD, M ≈ U diag(s) Vt, from as few bytes as the source's layout allows.

    M is the m x n source after selection, preparation, masking, centring, scaling and weighting. With M_r its best
    rank-r approximation, X aims at (‖M − X‖² − ‖M − M_r‖²) / min(‖M − M_r‖², ‖M_r‖²) ≤ `excess`, in Frobenius
    norms.

    The method is Luan and Pan's Algorithm 5.1 with these departures: it samples the strips that storage delivers,
    keeps all it has read, works wider than r, checks itself, and gives way to exact passes if sampling will not do.

    {keywords}

    Examples
    --------
    A kernel of 400 million entries, which is never formed:

    >>> import numpy as np
    >>> from storage_adapters import from_function
    >>> from superfast_lra import approximate
    >>> x = np.linspace(0, 1, 20_000)
    >>> kernel = from_function(lambda i, j: np.exp(-((x[i, None] - x[j]) ** 2)), (20_000, 20_000))
    >>> result = approximate(kernel, 6)
    >>> result.converged, result.access.entries < 0.05 * 20_000**2
    (True, True)
    >>> print(result.block([0], [0, 19_999]).round(4))  # 1 and 1 / e
    [[1.     0.3679]]
    """
    return _fitted(**locals())


@_with_keywords
def pca(
    source: Any,
    rank: int | None = None,
    *,
    dataset: str | Sequence[str] | None = None,
    rows: Any = None,
    columns: Any = None,
    prepare: Any = (),
    missing_value: Any = None,
    tolerance: float | None = None,
    excess: float = 0.05,
    precision: float | None = 1e-3,
    center: bool = True,
    scale: bool = False,
    factors: str = "both",
    method: str = "auto",
    max_read: float | None = None,
    memory: int | str | None = None,
    seed: int = 0,
    missing: str = "refuse",
    weights: Any = None,
    start: Result | str | os.PathLike[str] | None = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float = 60,
    threads: int | None = None,
    client: Any = None,
    progress: bool = False,
) -> Result:
    """Principal components that match a dense solver's, in the fewest passes.

    It centres, brings every singular value within the relative error `precision`, and reads every entry unless
    `method` or `max_read` forbids that. `result.scores` are the rows on the components `result.Vt`, and
    `result.uncertainty` says how far each can be trusted.

    The solver is chosen by predicted cost; `plan(source, rank, center=True, precision=1e-3)` says which.

    {keywords}

    Examples
    --------
    Points that spread three times as far along the first axis as along the second, and hardly along the third:

    >>> import numpy as np
    >>> from superfast_lra import pca
    >>> points = np.random.default_rng(0).standard_normal((100_000, 3)) * [3, 1, 0.01]
    >>> result = pca(points, 2)
    >>> print(result.explained_variance_ratio.round(2))
    [0.9 0.1]
    >>> print(abs(result.Vt).round(1))
    [[1. 0. 0.]
     [0. 1. 0.]]
    """
    return _fitted(**locals(), insists_on_pass=True)


def job_from_keywords(source: Any, dataset: Any = None, start: Any = None, **keywords: Any) -> Job:
    """Those that say what to read open the source, and the others make the request."""
    if start is not None:
        start = as_result(start, by_slices=True)
    reading = {name: keywords.pop(name) for name in READING_KEYWORDS if name in keywords}
    return job_for(opened(source, dataset, start, keywords.get("client"), **reading), start=start, **keywords)


def _fitted(out: Any, overwrite: bool, **keywords: Any) -> Result:
    with claimed(out, overwrite) as output:
        job = job_from_keywords(**keywords, scratch=output.scratch)
        with without_leftovers(job.request):
            result = output.saved(fit(job))
        discard_checkpoint(job.request)
    warn_unless_converged(result)
    return as_result(result)
