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
    settings,
    types,
)

from . import moved, problems
from .api.explain import explain
from .api.repeated import prepare
from .api.sdeint import sdeint, sdeint_adjoint
from .api.solve import solve
from .controllers import GrowthBounded, PathBounded, RateBounded
from .errors import AmilWarning, SolveError
from .interfaces import Controller, Increment, LevyArea, Scheme, chen, wedge
from .lattice import BrownianLattice
from .model.bounds import Bounds
from .model.ito import ItoSDE
from .model.jumps import Jumps
from .model.user import SDE
from .montecarlo.api import estimate
from .montecarlo.results import Estimate
from .noise.philox import Normals
from .registry import hookimpl, levy_area, register, scheme, unregister
from .rows import branch, fold, while_loop
from .solution import Solution, Status
from .solvers import AdaptiveMilstein, FixedStep, Solver
from .studies.convergence import study
from .studies.results import Study
from .verification.api import verify
from .verification.report import Verification
from .version import __version__ as __version__

__all__ = [
    "SDE",
    "AdaptiveMilstein",
    "AmilWarning",
    "BaseBrownian",
    "BaseSDE",
    "Bounds",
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
    "Jumps",
    "LevyArea",
    "Normals",
    "PathBounded",
    "RateBounded",
    "ReverseBrownian",
    "SDEIto",
    "SDEStratonovich",
    "Scheme",
    "Solution",
    "SolveError",
    "Solver",
    "Status",
    "Study",
    "Verification",
    "branch",
    "brownian_interval_like",
    "chen",
    "estimate",
    "explain",
    "fold",
    "hookimpl",
    "levy_area",
    "prepare",
    "problems",
    "register",
    "scheme",
    "sdeint",
    "sdeint_adjoint",
    "settings",
    "solve",
    "study",
    "types",
    "unregister",
    "verify",
    "wedge",
    "while_loop",
]

moved.keep_old_names()
