"""A Ctrl-C reaches the caller, wherever in a call it arrives.

Python raises it in whatever function is running, and compiled libraries drop the errors of some
functions that they call. So a trace raises it in turn at the start of each.
"""

import gc
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from peers import leaf, unit_box

import torchlag as tl

POINTS = np.array([[0.1, 0.2], [0.9, 0.3], [0.4, 1.2]])
CALLS = {
    "box": lambda: tl.ConvexOrderProjection(unit_box(2))(leaf(POINTS)).sum().backward(),
    "fit": lambda: tl.fit(POINTS, None, tl.Box([0, 0], [1, 1])),
    "samples": lambda: tl.transport(POINTS, None, tl.Samples(POINTS), eps=1, tol=0.1),
}


def traced(call, trace):
    """On a thread of its own, since an interrupt can leave torch's modes as they were then."""

    def run():
        sys.settrace(lambda own, *_: trace((own.f_code, own.f_back.f_code, own.f_back.f_lasti)))
        try:
            call()
        finally:
            sys.settrace(None)

    gc.disable()  # it would run other libraries' finalisers
    try:
        with ThreadPoolExecutor(1) as pool:
            pool.submit(run).result()
    finally:
        gc.enable()


def is_lost(call, place):
    raised = []

    def interrupt(here):
        if here == place:
            raised.append(here)
            raise KeyboardInterrupt

    try:
        traced(call, interrupt)
    except KeyboardInterrupt:
        return False
    return bool(raised)


@pytest.mark.parametrize("name", CALLS)
def test_no_interrupt_is_lost(name):
    call, places = CALLS[name], set()
    call()
    traced(call, places.add)
    # Once anything has been compiled, torch runs a finaliser of its own for every module.
    places = [place for place in places if "_dynamo" not in place[0].co_filename]
    assert len(places) > 200
    lost = [
        (own.co_qualname, by.co_qualname) for own, by, at in places if is_lost(call, (own, by, at))
    ]
    assert lost == []
