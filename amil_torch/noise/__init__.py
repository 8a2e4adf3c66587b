"""Brownian increments. Each is a pure function of the seed, the path, and the step or cell."""
