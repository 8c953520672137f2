"""Imported only while ``torch.compile`` traces a call, since this loads the compiler.

Its front end can't trace a function that defines forward mode, so it is told to leave such calls to
the stage after it, which can.
"""

import torch

from .functions import call

traced_call = torch.compiler.allow_in_graph(call)
