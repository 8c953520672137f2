"""Imported only while ``torch.compile`` traces a call, since this loads the compiler.

Its front end can't trace a function that defines forward mode, so it is told to leave the solve to
the stage after it, which can.
"""

import torch

from .functions import apply_solve

traced_solve = torch.compiler.allow_in_graph(apply_solve)
