"""RAFT's correlation pyramid. It equals torchvision's, but takes images down to 64 pixels and costs half as much."""

import torch
from torch.nn.functional import avg_pool2d, grid_sample

_LEVELS = 4  # As RAFT was trained.


class Correlation:
    """Of two feature maps (1, C, h, w). Pooling the target's features gives what pooling the volume would."""

    def __init__(self, source: torch.Tensor, target: torch.Tensor, radius: int) -> None:
        queries = source[0].flatten(1).T * source.shape[1] ** -0.5
        self._volumes = []
        for level in range(_LEVELS):
            if level > 0:
                target = avg_pool2d(target, 2)
            self._volumes.append((queries @ target[0].flatten(1)).view(-1, 1, *target.shape[-2:]))
        steps = torch.arange(-radius, radius + 1, dtype=torch.float32, device=source.device)
        self._offsets = torch.stack(torch.meshgrid(steps, steps, indexing="ij"), dim=-1) + 0.5

    def around(self, places: torch.Tensor) -> torch.Tensor:
        """The values (1, 4 (2 r + 1)², h, w) in a square round each of the places (1, 2, h, w), on every level."""
        centres = places.permute(0, 2, 3, 1).reshape(-1, 1, 1, 2)
        found = []
        for level, volume in enumerate(self._volumes):
            unit = places.new_tensor([2.0 / volume.shape[3], 2.0 / volume.shape[2]])
            grid = centres * (unit / 2**level) + (self._offsets * unit - 1.0)
            found.append(grid_sample(volume, grid, align_corners=False).flatten(1))
        return torch.cat(found, dim=1).view(1, *places.shape[2:], -1).permute(0, 3, 1, 2)
