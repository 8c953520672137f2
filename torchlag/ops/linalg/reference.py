"""The block Laplacian as a dense matrix, in plain torch: what the sparse one must equal."""

import torch
from torch import Tensor


def dense_laplacian(
    n: int, pairs: Tensor, blocks: Tensor, scales: Tensor, barrier_pairs: Tensor,
    directions: Tensor, stiffness: Tensor,
) -> Tensor:  # fmt: skip
    """That of Σ scale (uᵢ − uⱼ)ᵀ block (uᵢ − uⱼ) + Σ stiffness ⟨direction, yᵢ − yⱼ⟩²."""
    normals = torch.nn.functional.pad(directions, (0, 1))  # the barrier does not act on φ
    blocks = torch.cat([blocks, normals[:, :, None] * normals[:, None]])
    blocks = blocks * torch.cat([scales, stiffness])[:, None, None]
    ends = torch.eye(n).to(blocks)[torch.cat([pairs, barrier_pairs])]
    incidence = ends[:, 0] - ends[:, 1]
    return torch.einsum("ei,eac,ej->iajc", incidence, blocks, incidence).flatten(2).flatten(0, 1)
