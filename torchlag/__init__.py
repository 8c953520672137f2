"""Projection in convex order and Laguerre tessellation fitting for PyTorch.

The names listed here are the public API. Modules inside the package are not.
"""

import gc as _gc

from .cli import signals as _signals

if _is_command := _signals.is_command():  # before the imports below, which take seconds
    _signals.exit_on_signals()
    _gc.disable()

from .anisotropic import AnisotropicFit, fit_anisotropic
from .convex_set import extrapolate, in_convex_order, reconstruct, support_function
from .diagrams import diagram
from .errors import ConvergenceError, ConvergenceWarning
from .fitting import LaguerreFit, fit, transport
from .grains.fitting import fit_grains
from .grains.reading import read_grains
from .grains.record import Grains
from .grains.statistics import Statistics, statistics
from .grains.synthetic.generating import generate
from .measures.base import Measure
from .measures.distributions import Distribution
from .measures.domains import Box, Mesh, Polygon, Polytope
from .measures.samples import Samples
from .projection import ConvexOrderProjection, History, Projection
from .quantization import quantize
from .tessellation.anisotropic import AnisotropicTessellation
from .tessellation.geometry import Cell, Part
from .tessellation.loading import load
from .tessellation.measuring import Neighbours
from .tessellation.result import Tessellation

if _is_command:  # what was imported is never garbage, and scanning it would cost a second
    _gc.freeze()
    _gc.enable()

__version__ = "0.1.0"

__all__ = [
    "AnisotropicFit",
    "AnisotropicTessellation",
    "Box",
    "Cell",
    "ConvergenceError",
    "ConvergenceWarning",
    "ConvexOrderProjection",
    "Distribution",
    "Grains",
    "History",
    "LaguerreFit",
    "Measure",
    "Mesh",
    "Neighbours",
    "Part",
    "Polygon",
    "Polytope",
    "Projection",
    "Samples",
    "Statistics",
    "Tessellation",
    "diagram",
    "extrapolate",
    "fit",
    "fit_anisotropic",
    "fit_grains",
    "generate",
    "in_convex_order",
    "load",
    "quantize",
    "read_grains",
    "reconstruct",
    "statistics",
    "support_function",
    "transport",
]
