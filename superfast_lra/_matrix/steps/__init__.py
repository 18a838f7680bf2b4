"""The steps of `prepare`. Each has a file of its own, and a line in `registry`."""
