"""From the arguments and the layout to a strategy that fits its memory. Nothing here reads a matrix."""
