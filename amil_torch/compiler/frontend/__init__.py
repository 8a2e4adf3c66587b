"""From torch code to a tape, and from a tape to a scalar graph."""
