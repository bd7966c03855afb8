"""The choice between RAFT and DIS."""

import logging
from typing import Any, Protocol

import numpy as np

from voldor_ros.config import FlowEngine, FlowMethod, FlowSettings
from voldor_ros.errors import DependencyError
from voldor_ros.flow.dis import Dis
from voldor_ros.flow.engine_choice import open_network
from voldor_ros.flow.raft import Raft
from voldor_ros.runtime.threads import thread_count

logger = logging.getLogger(__name__)


class Backend(Protocol):
    """A dense matcher."""

    method: FlowMethod
    engine: FlowEngine | None
    """What runs RAFT; None for DIS."""
    fallback_reason: str
    """Why it runs in place of RAFT; empty if it does not."""

    def encode(self, gray: np.ndarray) -> Any:
        """Whatever of the work belongs to one image."""

    def flow(self, source: Any, target: Any, guess: np.ndarray | None, is_guided: bool = False) -> np.ndarray:
        """Where each pixel of the source moves to in the target, (H, W, 2) float32. A guided guess is nearly right."""


def open_backend(settings: FlowSettings, threads: int = 0) -> Backend:
    """The back end that the settings ask for."""
    if settings.backend == FlowMethod.DIS:
        return Dis()
    try:
        return Raft(open_network(settings, thread_count(threads)), settings.iterations)
    except DependencyError as error:
        if settings.backend == FlowMethod.RAFT:
            raise
        logger.warning("using DIS flow in place of RAFT, because %s", error)
        return Dis(fallback_reason=str(error))
