"""Two small cases on the boundary of C: the three-cell T-junction and the 2×2 squares."""

import torch
from common import SQUARE, centroid_error, panels, parser, save

import torchlag as tl

options = parser(__doc__).parse_args()
figure, axes = panels(2, 3)
layer = tl.ConvexOrderProjection(SQUARE)

# No Laguerre tessellation has a T-junction, but fits come ever nearer as two generators close up.
junction = torch.tensor([[2, 6], [8, 3], [8, 9]], dtype=torch.float64) / 12
print(f"the T-junction projects {(layer(junction) - junction).abs().max():.1e} from itself")
for ax, t in zip(axes, (2, 100, 10_000), strict=False):
    tess = tl.fit(junction, None, SQUARE, t=t, separation=0)
    tess.plot(ax, measured=junction)
    ax.set_title(f"t = {t}: error {centroid_error(tess, junction):.1e}")

# The squares' centroids lie on two faces of C. Generators that tie in pairs expose each.
squares = torch.tensor([[-1, 1], [1, 1], [1, -1], [-1, -1]], dtype=torch.float64) / 4
for ax, stretch in zip(axes[3:], ([2, 2], [2, 1], [1, 2]), strict=True):
    result = layer.solve(0.5 + 0.99 * squares * torch.tensor(stretch))
    print(f"stretched by {stretch}, the squares have the groups {result.groups.tolist()}")
    leaders = [result.groups.tolist().index(group) for group in result.groups.unique()]
    tl.transport(result.generators[leaders], result.groups.bincount(), SQUARE).plot(ax)
    ax.plot(*result.points.T, "ko")
    ax.set_title(f"Squares, groups {result.groups.tolist()}")
save(figure, options.out, "junctions")
