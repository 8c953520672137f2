"""A device that is not the host, for machines with no GPU. Importing this changes the process.

Its tensors wrap CPU ones. Like CUDA it refuses NumPy and mixed devices, and it also keeps a log.
"""

import dataclasses

import torch
from torch.utils._python_dispatch import return_and_correct_aliasing
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("simulated")
DEVICE, aten = torch.device("simulated", 0), torch.ops.aten
INDEXING = aten.index.Tensor, aten.index_put_.default, aten.index_put.default
SIZED_BY_DATA = aten.nonzero.default, aten.masked_select.default, aten._unique2.default


@dataclasses.dataclass
class Log:
    has_float64: bool = True
    calls: int = 0
    largest: int = 0  # the most entries in a tensor of its own
    reads: list = dataclasses.field(
        default_factory=list
    )  # the size of each that the host waits for


log = Log()


def tree_map(function, value):
    """torch's own takes most of the time of a call."""
    if isinstance(value, dict):
        return {name: tree_map(function, own) for name, own in value.items()}
    if isinstance(value, list | tuple):
        return type(value)([tree_map(function, own) for own in value])
    return function(value)


def unwrap(value):
    return value.held if isinstance(value, Simulated) else value


def wrap(value):
    return Simulated(value) if isinstance(value, torch.Tensor) else value


class Simulated(torch.Tensor):
    @staticmethod
    def __new__(cls, held):
        if held.dtype == torch.float64 and not log.has_float64:
            raise TypeError("this device has no float64")
        log.largest = max(log.largest, held.untyped_storage().nbytes() // held.element_size())
        self = torch.Tensor._make_wrapper_subclass(
            cls, held.shape, held.stride(), held.storage_offset(), dtype=held.dtype, device=DEVICE
        )
        self.held = held
        return self

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __repr__(self):
        return f"Simulated({self.held})"

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("use Tensor.cpu() to copy the tensor to host memory first")
        return self.detach().cpu().numpy()

    def tolist(self):
        return self.cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        if func.namespace == "torchlag":
            return func._op_dk(torch._C.DispatchKey.CompositeExplicitAutograd, *args, **kwargs)
        if (parts := func.decompose(*args, **kwargs)) is not NotImplemented:
            return parts
        log.calls += 1
        tree_map((given := []).append, (args, kwargs))
        given = [x for x in given if isinstance(x, torch.Tensor)]
        strangers = [x for x in given if x.ndim and not isinstance(x, Simulated)]
        may_mix = func is aten.copy_.default or (func in INDEXING and args[0].device == DEVICE)
        if strangers and not may_mix:
            raise RuntimeError(f"{func} expected all tensors to be on the same device")
        leaves = torch.device(kwargs.get("device") or args_device(given)).type != DEVICE.type
        if kwargs.get("device") is not None:
            kwargs["device"] = "cpu"
        found = func(*tree_map(unwrap, args), **tree_map(unwrap, kwargs))
        if leaves and func in (aten._to_copy.default, aten.copy_.default):
            log.reads.append(found.numel())
        elif func in SIZED_BY_DATA or isinstance(found, bool | int | float):
            log.reads.append(1)
        if leaves:
            return found
        if torch.Tag.inplace_view in func.tags:  # the wrapper's shape must follow
            return return_and_correct_aliasing(func, args, kwargs, tree_map(wrap, found))
        if "out" in kwargs or func._schema.is_mutable:
            return kwargs.get("out", args[0])
        if func.is_view:
            with torch.inference_mode(args[0].is_inference()):
                return tree_map(wrap, found)
        return tree_map(wrap, found)


def args_device(tensors):
    return next(x for x in tensors if x.ndim or isinstance(x, Simulated)).device


def _factory(func):
    def make(*args, **kwargs):
        return Simulated(func(*args, **kwargs | {"device": "cpu"}))

    return make


library = torch.library.Library("aten", "IMPL")
for made in (
    aten.empty.memory_format,
    aten.empty_strided.default,
    aten.eye.default,
    aten.arange.default,
    aten.arange.start,
    aten.arange.start_step,
):
    library.impl(made, _factory(made), "PrivateUse1")
library.impl("_copy_from", lambda source, target, *_: target.held.copy_(source), "PrivateUse1")
