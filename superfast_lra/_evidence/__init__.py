"""From what a solver found to the error, the excess and the bars of its answer. Nothing here reads a matrix."""
