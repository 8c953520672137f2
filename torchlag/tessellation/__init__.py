"""Tessellations: the result, its geometry, its pictures, and saving and loading it."""

import sys

from ..measures.base import allow_loading
from . import geometry
from .anisotropic import AnisotropicTessellation
from .geometry import Cell, Part
from .measuring import Neighbours, Sizes
from .result import Tessellation

# A pickle names each class's module, so these names are part of the stored format.
for _stored in (AnisotropicTessellation, Cell, Neighbours, Part, Sizes, Tessellation):
    _stored.__module__ = __name__
for _stored in (AnisotropicTessellation, Neighbours, Sizes, Tessellation):
    allow_loading(_stored)
sys.modules["torchlag.geometry"] = geometry
