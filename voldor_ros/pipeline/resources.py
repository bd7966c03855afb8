"""All that the settings name and that needs no camera. Loading it takes seconds, and may fail."""

import contextlib
from collections.abc import Callable
from concurrent import futures
from typing import NamedTuple

import numpy as np

from voldor_ros.config import Config
from voldor_ros.flow.backend import Backend, open_backend
from voldor_ros.mapping.corrections import Corrections
from voldor_ros.mapping.global_adjustment.archive import KeyframeArchive
from voldor_ros.pipeline.preprocessing.image_files import read_mask
from voldor_ros.runtime.threads import use_threads
from voldor_ros.voldor.residual import ResidualModel

_QUICK_FAILURE = 0.3  # Seconds in which a wrong setting or a missing file shows, and need not wait for other work.


class Resources(NamedTuple):
    """The flow's back end, the mask and the optional stages of one odometry."""

    backend: Backend
    residual_model: ResidualModel
    mask: np.ndarray | None
    corrections: Corrections
    archive: KeyframeArchive | None = None
    """If a global adjustment is to follow the last frame."""

    @classmethod
    def load(cls, config: Config, background: bool, meanwhile: Callable[[], None] | None = None) -> "Resources":
        """With `background`, the corrections start processes. They come last, so that a failure leaves none.

        `meanwhile` is called while the flow's back end opens, for a first start must export RAFT and compile kernels.
        """
        mask = read_mask(config.image.mask)
        backend = _open_beside(config, meanwhile) if meanwhile else open_backend(config.flow, config.threads)
        return cls(
            backend=backend,
            residual_model=ResidualModel.chosen(config.window.residual_model, backend.method),
            mask=mask,
            corrections=Corrections(config, background),
        )


def _open_beside(config: Config, work: Callable[[], None]) -> Backend:
    use_threads(config.threads)  # Its search for libraries must come before another thread's imports.
    with futures.ThreadPoolExecutor(1, "flow") as pool:
        opening = pool.submit(open_backend, config.flow, config.threads)
        with contextlib.suppress(futures.TimeoutError):
            opening.result(timeout=_QUICK_FAILURE)
        work()
        return opening.result()
