"""All that the settings name and that needs no camera. Loading it takes seconds, and may fail."""

from typing import NamedTuple

import numpy as np

from voldor_ros.config import Config
from voldor_ros.flow.backend import Backend, open_backend
from voldor_ros.mapping.corrections import Corrections
from voldor_ros.pipeline.front_end import read_mask
from voldor_ros.voldor.residual import ResidualModel


class Equipment(NamedTuple):
    """For one odometry."""

    backend: Backend
    residual_model: ResidualModel
    mask: np.ndarray | None
    corrections: Corrections

    @classmethod
    def load(cls, config: Config, background: bool) -> "Equipment":
        """With `background`, the corrections start processes. They come last, so that a failure leaves none."""
        backend = open_backend(config.flow, config.threads)
        return cls(
            backend=backend,
            residual_model=ResidualModel.chosen(config.window.residual_model, backend.method),
            mask=read_mask(config.image.mask),
            corrections=Corrections(config, background),
        )
