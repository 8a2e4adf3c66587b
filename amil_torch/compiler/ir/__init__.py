"""Scalar graphs, and what can be done with them before any machine is chosen."""
