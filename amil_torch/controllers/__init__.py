"""The step-size controllers."""

from .power_law import GrowthBounded, PathBounded
from .rate import RateBounded
from .tolerance import ErrorBounded

__all__ = ["ErrorBounded", "GrowthBounded", "PathBounded", "RateBounded"]
