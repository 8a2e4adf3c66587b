"""Convergence studies, and the experiments of Kelly, Lord and Sun."""
