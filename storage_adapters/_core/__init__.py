"""What every source has: a layout, labels, a counter, and blocks in storage order."""
