"""What a run is after, as far as that bears on the choice of solvers."""

from __future__ import annotations

from dataclasses import dataclass

from .options import Options

POLISHED_PRECISION = 1e-6  # what a small store is solved to, unless a precision is given
_PRECISE_EXCESS = 0.005
_SAMPLED_PRECISION = 0.01  # no sample of noisy data does better


@dataclass(frozen=True)
class Goal:
    """`start_sides` are those along which a pass can use an earlier answer, if there is one.

    With `insists_on_pass`, a sample is the answer only if `method` or `max_read` allows nothing else.
    """

    options: Options
    start_sides: tuple[int, ...] = ()
    insists_on_pass: bool = False
    is_loaded: bool = False
    polishes: bool = False

    @property
    def is_precise(self) -> bool:
        """Whether one pass is unlikely to do."""
        options = self.options
        return bool(self.polishes or options.precision or options.tolerance or options.excess < _PRECISE_EXCESS)

    @property
    def allows_power_steps(self) -> bool:
        """They take many passes, and measure nothing."""
        return self.is_loaded and self.options.precision is not None

    def rules_out_sample(self, medium: str) -> bool:
        """An entry function may be of so low a rank that a sample gives many digits."""
        precision = self.options.precision
        return self.insists_on_pass or (
            precision is not None and precision < _SAMPLED_PRECISION and medium != "function"
        )
