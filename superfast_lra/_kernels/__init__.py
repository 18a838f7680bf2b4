"""Pure functions from blocks of M to sums and sketches. They read nothing and keep nothing."""
