"""Passes that take their strips in a spread order, and stop as soon as those are enough for the answer."""
