"""A network from noise to a set of grains of any size. Permuting the rows permutes the grains."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, silu
from windows import FRAGMENT, SIDE, WINDOW

import torchlag as tl

WIDTH, BLOCKS, NEAR, CODE = 48, 4, 8, 4
HEADS = "fit", "diagram"


def noise_for(mask: Tensor) -> Tensor:
    """For each row: a place, a code of its own, and a code that its window shares."""
    items, rows = mask.shape
    shared = torch.randn(items, 1, CODE).expand(-1, rows, -1)
    return torch.cat(
        [SIDE * torch.rand(items, rows, 2), torch.randn(items, rows, CODE), shared], -1
    )


def areas_of(grains: Tensor, mask: Tensor) -> Tensor:
    """Areas that fill the window. Grains are (B, N, 3): a place, then a log size."""
    shares = grains[..., 2].masked_fill(~mask, -math.inf).softmax(1)
    return FRAGMENT + (SIDE**2 - FRAGMENT * mask.sum(1, keepdim=True)) * shares


class Block(nn.Module):
    """Each grain hears from its nearest few and its whole window, then moves and changes size."""

    def __init__(self) -> None:
        super().__init__()
        self.ends = nn.Sequential(nn.LayerNorm(WIDTH), nn.Linear(WIDTH, 2 * WIDTH))
        self.edge = nn.Linear(4, WIDTH)
        self.update = nn.Sequential(
            nn.Linear(3 * WIDTH + 5, 2 * WIDTH), nn.SiLU(), nn.Linear(2 * WIDTH, WIDTH)
        )
        self.push, self.change = nn.Linear(WIDTH, 1), nn.Linear(WIDTH, 3)
        for parameter in (*self.push.parameters(), *self.change.parameters()):
            nn.init.zeros_(parameter)

    def forward(self, state: Tensor, grains: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
        """The new state, and the change in the grains."""
        items, rows = mask.shape
        places, radii = grains[..., :2], (areas_of(grains, mask)[..., None] / math.pi).sqrt()
        gaps = torch.cdist(places, places) - radii.mT + 1e3 * (~mask[:, None] + torch.eye(rows))
        near = gaps.topk(NEAR, largest=False).indices + rows * torch.arange(items)[:, None, None]

        def theirs(values: Tensor) -> Tensor:
            return values.flatten(0, 1).index_select(0, near.flatten()).view(items, rows, NEAR, -1)

        spokes, touch = places[:, :, None] - theirs(places), radii[:, :, None] + theirs(radii)
        lengths = (spokes.square().sum(-1, keepdim=True) + 0.01).sqrt()
        edges = torch.cat([lengths, touch, theirs(radii), 3 * (touch - lengths).relu()], -1)
        own, other = self.ends(state).chunk(2, -1)
        messages = silu(own[:, :, None] + theirs(other) + self.edge(edges))
        whole = (state * mask[..., None]).sum(1, keepdim=True) / mask.sum(1)[:, None, None]
        walls = 4 * (radii - torch.cat([places, SIDE - places], -1)).sigmoid()
        heard = state, messages.mean(2), whole.expand_as(state), walls, radii.log()
        state = state + self.update(torch.cat(heard, -1))
        moves = (self.push(messages) * spokes / lengths).mean(2)
        return state, pad(moves, (0, 1)) + 0.2 * self.change(state)


class Generator(nn.Module):
    """``head`` says how its places and areas become cells.

    With "fit" they are centroids and exact areas. With "diagram" they are seeds and squared radii.
    """

    def __init__(self, head: str) -> None:
        super().__init__()
        self.head, self.start = head, nn.Linear(2 * CODE + 1, WIDTH)
        self.blocks = nn.ModuleList(Block() for _ in range(BLOCKS))
        # Noise and a wide separation keep the fit smooth where the centroids are no partition's.
        self.fit = tl.LaguerreFit(WINDOW, centroid_noise=0.3, separation=0.02)

    def forward(self, noise: Tensor, mask: Tensor) -> tl.Tessellation:
        """A window for each mask (B, N), with a grain for each row that it keeps."""
        crowding = 3 * (mask.sum(1) / SIDE**2).log()[:, None, None].expand(*mask.shape, 1)
        state, grains = self.start(torch.cat([noise[..., 2:], crowding], -1)), noise[..., :3]
        for block in self.blocks:  # gradients through the places that it sees would be chaotic
            state, change = block(state, grains.detach(), mask)
            grains = grains + change
        places, areas = grains[..., :2], areas_of(grains, mask)
        if self.head == "fit":
            return self.fit(places, areas, mask=mask)
        return tl.diagram(places, areas / math.pi, WINDOW, mask=mask)
