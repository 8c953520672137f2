"""Measured grains: reading them, their domain, and how well a fit matches them."""

from .record import Grains

Grains.__module__ = __name__  # a pickle names the module, so this is part of the stored format
