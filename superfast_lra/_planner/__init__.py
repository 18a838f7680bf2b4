"""Chooses among the solvers' offers, within the memory and `max_read`. It knows none of them by name."""
