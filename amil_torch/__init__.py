"""Adaptive Milstein methods for stochastic differential equations, in PyTorch."""

from torchsde import (
    BaseBrownian,
    BaseSDE,
    BrownianInterval,
    BrownianPath,
    BrownianTree,
    ReverseBrownian,
    SDEIto,
    SDEStratonovich,
    brownian_interval_like,
)

from . import problems
from .compat import sdeint, sdeint_adjoint
from .compiler.control import branch, fold, while_loop
from .controllers import GrowthBounded, PathBounded
from .errors import AmilWarning, SolveError
from .integrate import solve
from .interfaces import Controller, Increment, LevyArea, Scheme, chen, wedge
from .model.ito import ItoSDE
from .model.user import SDE
from .montecarlo.api import estimate
from .montecarlo.results import Estimate
from .noise.lattice import BrownianLattice
from .noise.philox import Normals
from .registry import hookimpl, levy_area, register, scheme, unregister
from .solution import Solution, Status
from .solvers import AdaptiveMilstein, FixedStep, Solver
from .studies.convergence import study
from .studies.results import Study

__all__ = [
    "SDE",
    "AdaptiveMilstein",
    "AmilWarning",
    "BaseBrownian",
    "BaseSDE",
    "BrownianInterval",
    "BrownianLattice",
    "BrownianPath",
    "BrownianTree",
    "Controller",
    "Estimate",
    "FixedStep",
    "GrowthBounded",
    "Increment",
    "ItoSDE",
    "LevyArea",
    "Normals",
    "PathBounded",
    "ReverseBrownian",
    "SDEIto",
    "SDEStratonovich",
    "Scheme",
    "Solution",
    "SolveError",
    "Solver",
    "Status",
    "Study",
    "branch",
    "brownian_interval_like",
    "chen",
    "estimate",
    "fold",
    "hookimpl",
    "levy_area",
    "problems",
    "register",
    "scheme",
    "sdeint",
    "sdeint_adjoint",
    "solve",
    "study",
    "unregister",
    "wedge",
    "while_loop",
]
