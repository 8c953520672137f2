"""Sums over the ranks of a process group, each of which holds a share of one measure.

Every exchange begins with a header of fixed size, which says whether the rank has failed and what
it is about to send. A rank that fails sends one header too. So the others hear of it at their next
exchange, wherever that is, and none is left waiting.
"""

import contextlib
import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from ..errors import ConvergenceError
from .runtime.jit import Array

_ALIKE = 1e-5  # of the largest entry: ranks may round the same network's output differently
_KINDS = {kind.__name__: kind for kind in (ValueError, ConvergenceError)}
_OUT_OF_STEP = (
    "the ranks that share these samples must all make the same calls, with the same options and "
    "shapes, and must all want a gradient or none"
)


def _known(error: BaseException) -> BaseException:
    """Mark an error that every rank is raising."""
    vars(error)["_is_shared"] = True
    return error


class Shards(NamedTuple):
    """A process group, by name, and the device of its samples. With no name, one process."""

    name: str = ""
    device: torch.device | None = None

    @property
    def group(self) -> Any:
        """The group itself."""
        return torch._C._distributed_c10d._resolve_process_group(self.name)  # type: ignore[arg-type]

    @property
    def _sending_device(self) -> torch.device:
        """That of the samples, unless the group has no backend for it, as NCCL for the host."""
        device = self.device or torch.device("cpu")
        kinds = [pair.partition(":")[0] for pair in dist.get_backend_config(self.group).split(",")]
        return device if device.type in kinds else torch.device(kinds[0])

    def _header(self, subject: str, error: BaseException | None = None) -> None:
        mark = zlib.crc32(subject.encode())
        header = torch.tensor([error is not None, mark, -mark], device=self._sending_device)
        dist.all_reduce(header, dist.ReduceOp.MAX, self.group)
        failed, most, least = header.tolist()
        if failed:
            reports: list[Any] = [None] * self.group.size()
            own = None if error is None else (type(error).__name__, str(error))
            dist.all_gather_object(reports, own, self.group)
            rank, (kind, text) = next(x for x in enumerate(reports) if x[1] is not None)
            other = _KINDS.get(kind, RuntimeError)(f"rank {rank} failed with {kind}: {text}")
            raise _known(error or other)
        if most != -least:
            raise _known(ValueError(_OUT_OF_STEP))

    @contextlib.contextmanager
    def together(self, subject: str) -> Iterator[None]:
        """A stretch that all ranks run, with one ``subject``. If one raises in it, all do."""
        if not self.name:
            yield
            return
        self._header(subject)
        try:
            yield
        except BaseException as error:
            if "_is_shared" not in vars(error):
                self._header("", error)
            raise
        self._header("")

    def _exchange(self, tensor: Tensor, how: str) -> Tensor:
        if not self.name:
            return tensor
        sent = tensor.detach().to(
            self._sending_device, memory_format=torch.contiguous_format, copy=True
        )
        self._header(f"{how} {sent.shape} {sent.dtype}")
        try:
            if how == "first":
                dist.broadcast(sent, group=self.group, group_src=0)
            else:
                dist.all_reduce(sent, getattr(dist.ReduceOp, how), self.group)
        except RuntimeError as error:  # a rank is gone, and no header could be sent
            _known(error)
            raise
        return sent.to(tensor.device)

    def _exchange_all(self, tensors: tuple[Tensor, ...], how: str) -> tuple[Tensor, ...]:
        """In one message, and so in their common type."""
        if not self.name:
            return tensors
        whole = self._exchange(torch.cat([tensor.flatten() for tensor in tensors]), how)
        parts = whole.split([tensor.numel() for tensor in tensors])
        return tuple(part.view(own.shape) for part, own in zip(parts, tensors, strict=True))

    def sum(self, *tensors: Tensor) -> tuple[Tensor, ...]:
        """Each tensor summed over the ranks, in one exchange."""
        return self._exchange_all(tensors, "SUM")

    def most(self, tensor: Tensor) -> Tensor:
        """The greatest of each entry."""
        return self._exchange(tensor, "MAX")

    def agree(self, tensor: Tensor) -> Tensor:
        """The first rank's tensor, for what all have worked out but may have rounded apart."""
        return self._exchange(tensor, "first")

    def agree_all(self, *tensors: Tensor) -> tuple[Tensor, ...]:
        """The same for several, in one exchange."""
        return self._exchange_all(tensors, "first")

    def read(self, *tensors: Tensor) -> Array:
        """Some numbers for each item, stacked on the host. All ranks get the same."""
        if len(tensors) == 1:
            return self.agree(tensors[0]).cpu().numpy()[None]
        return self.agree(torch.stack(tensors)).cpu().numpy()

    def same(self, tensor: Tensor, name: str) -> Tensor:
        """The first rank's input, if this rank's is the same but for rounding."""
        first = self.agree(tensor)
        if self.name and tensor.numel():
            ours, theirs = (x.double().nan_to_num(0, 0, 0) for x in (tensor, first))
            if (ours - theirs).abs().max() > _ALIKE * theirs.abs().max():
                raise ValueError(
                    f"{name} must be the same on all the ranks that share the samples, since they "
                    "solve one problem together. Gather the ranks' batches first"
                )
        return first


def name_of(group: Any) -> str:
    """The name by which a process group travels through operators and pickles."""
    if group is None:
        return ""
    if not (dist.is_available() and isinstance(group, dist.ProcessGroup)):
        raise ValueError(
            "group must be a torch.distributed process group that this rank is in, such as "
            f"torch.distributed.group.WORLD, but is {group!r}"
        )
    return str(group.group_name)


class _Linear(torch.autograd.Function):
    """Sum over the ranks on the way forward, or else on the way back.

    A loss that all ranks compute alike counts once, and their losses on their own samples add up.
    """

    @staticmethod
    def forward(tensor: Tensor, shards: Shards, sums: bool) -> Tensor:
        return shards.sum(tensor)[0] if sums else tensor.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        _, ctx.shards, ctx.sums = inputs

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:
        return _Linear.apply(gradient, ctx.shards, not ctx.sums), None, None

    @staticmethod
    def jvp(ctx: Any, change: Tensor, *rest: Any) -> Any:
        return _Linear.apply(change, ctx.shards, ctx.sums)


def summed(tensor: Tensor, shards: Shards) -> Tensor:
    """The differentiable sum of each rank's part."""
    return _Linear.apply(tensor, shards, True)


def spread(tensor: Tensor, shards: Shards) -> Tensor:
    """A tensor that all ranks have alike, for each to use with its own samples."""
    return _Linear.apply(tensor, shards, False)
