"""RAFT's correlation pyramid. It equals torchvision's, but takes images down to 64 pixels and costs half as much."""

from collections.abc import Sequence

import torch
from torch.nn.functional import avg_pool2d, grid_sample

_LEVELS = 4  # As RAFT was trained.


def correlate(source: torch.Tensor, target: torch.Tensor) -> list[torch.Tensor]:
    """The volumes (h w, 1, h', w') of two feature maps (1, C, h, w). Pooling the target's features pools a volume."""
    queries = source[0].flatten(1).T * source.shape[1] ** -0.5
    volumes = []
    for level in range(_LEVELS):
        if level > 0:
            target = avg_pool2d(target, 2)
        volumes.append((queries @ target[0].flatten(1)).view(-1, 1, target.shape[2], target.shape[3]))
    return volumes


def around(volumes: Sequence[torch.Tensor], positions: torch.Tensor, radius: int) -> torch.Tensor:
    """The values (1, 4 (2 r + 1)², h, w) in a square round each of the places (1, 2, h, w), on every level."""
    steps = torch.arange(-radius, radius + 1, dtype=torch.float32, device=positions.device)
    offsets = torch.stack(torch.meshgrid(steps, steps, indexing="ij"), dim=-1) + 0.5
    centres = positions.permute(0, 2, 3, 1).reshape(-1, 1, 1, 2)
    found = []
    for level, volume in enumerate(volumes):
        unit = positions.new_tensor([2.0 / volume.shape[3], 2.0 / volume.shape[2]])
        grid = centres * (unit / 2**level) + (offsets * unit - 1.0)
        found.append(grid_sample(volume, grid, align_corners=False).flatten(1))
    return torch.cat(found, dim=1).view(1, *positions.shape[2:], -1).permute(0, 3, 1, 2)
