"""Measured grains: reading them, their domain, and how well a fit matches them."""

from .. import stored
from .record import Grains

stored.keep_names(Grains)
