"""Measures a solve's error: a sample of paths is solved twice, the second time in shorter steps."""
