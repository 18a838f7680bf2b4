"""From a solver's state to the error and the excess of its answer. Nothing here reads a matrix."""
