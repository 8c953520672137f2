"""Tessellations: the result, its geometry, its pictures, and saving and loading it."""

from .. import stored
from ..measures.base import allow_loading
from . import geometry
from .anisotropic import AnisotropicTessellation
from .geometry import Cell, Part
from .measuring import Neighbours, Sizes
from .result import Tessellation

stored.keep_names(AnisotropicTessellation, Cell, Neighbours, Part, Sizes, Tessellation)
stored.keep_module_name(geometry)
allow_loading(AnisotropicTessellation, Neighbours, Sizes, Tessellation)  # under those names
