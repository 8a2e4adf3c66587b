"""From torch code to a tape, and from a tape to a scalar graph."""

# Importing the families fills the table of records.
from .operations import elementwise, linalg, lookups, moves, products, reductions, special

__all__ = ["elementwise", "linalg", "lookups", "moves", "products", "reductions", "special"]
