"""`voldor fit`: the residual model's constants, from flow against the rigid flow of measured depth and true poses."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from voldor_ros.config import Config, Mode
from voldor_ros.errors import FrameError, InputError
from voldor_ros.flow.backend import Backend, open_backend
from voldor_ros.flow.stream import FlowImage, FlowStream
from voldor_ros.geometry.camera import Camera
from voldor_ros.geometry.lie import invert, transform
from voldor_ros.pipeline.frame import Frame
from voldor_ros.pipeline.preprocessing.frame_builder import FrameBuilder
from voldor_ros.pipeline.preprocessing.image_files import read_mask
from voldor_ros.recordings.interface import Recording
from voldor_ros.voldor.residual import ResidualModel

_PER_FRAME = 1000  # Samples. More from one frame would be much alike.
_MAX_SAMPLES = 500_000  # From each recording, so that a long one does not outweigh the others.
_MIN_SAMPLES = 1000  # With fewer, the four constants are noise.

logger = logging.getLogger(__name__)


class _Anchor(NamedTuple):
    """The last image that had a true pose."""

    image: FlowImage
    pose: np.ndarray


def fit(recordings: Iterable[Recording], config: Config) -> int:
    """Print the constants, ready for `window.residual_model`."""
    backend = open_backend(config.flow)
    parts = [np.zeros((0, 2))]
    for recording in recordings:
        parts.extend(_samples(recording, config, backend))
    samples = np.concatenate(parts)
    if len(samples) < _MIN_SAMPLES:
        raise InputError(
            "too few pixels have both a depth and true poses: do the ground truth's stamps fit the images'?"
        )
    squared_errors, lengths = samples.T
    model = ResidualModel.fit(squared_errors, lengths)
    print(f"{backend.method}: {len(samples):,} samples, median error {np.sqrt(np.median(squared_errors)):.2f} px")
    print(f"a1 = {model.a1:.4g}, a2 = {model.a2:.4g}, b1 = {model.b1:.4g}, b2 = {model.b2:.4g}")
    print(f"--set 'window.residual_model={model.a1:.4g} {model.a2:.4g} {model.b1:.4g} {model.b2:.4g}'")
    return 0


def _samples(recording: Recording, config: Config, backend: Backend) -> Iterator[np.ndarray]:
    """For each frame, rows of squared end-point error and flow length."""
    if recording.mode is Mode.MONO or recording.truth is None:
        raise InputError("voldor fit needs depth (stereo, RGB-D or LiDAR) and true poses (groundtruth.txt)")
    frame_builder: FrameBuilder | None = None
    anchor: _Anchor | None = None
    total = 0
    random = np.random.default_rng(0)
    for number, capture in enumerate(tqdm(recording.captures, total=recording.length, leave=False, disable=None)):
        covered, poses = recording.truth.at(np.array([capture.stamp / 1e9]))
        try:
            sensor_frame = capture.load()
            if frame_builder is None:
                frame_builder = FrameBuilder(
                    sensor_frame.rig, replace(config, mode=recording.mode), read_mask(config.image.mask)
                )
                stream = FlowStream(backend, frame_builder.rectifier.working)
            frame = frame_builder.prepare(
                number, capture.stamp / 1e9, sensor_frame.image, sensor_frame.extras, twist=np.zeros(6)
            )
        except FrameError as error:
            logger.warning("skipping frame %d: %s", number, capture.complaint(error))
            continue
        if not covered[0] or total > _MAX_SAMPLES:
            continue
        pose = poses[0] @ invert(frame_builder.rectifier.view_from_camera)
        image = FlowImage(frame.small, number)
        if anchor is not None:
            flow = stream.flow(image, anchor.image, stream.guess(image, anchor.image))
            found = _compare(frame, flow, invert(anchor.pose) @ pose, frame_builder.rectifier.working)
            total += min(len(found), _PER_FRAME)
            yield random.permutation(found)[:_PER_FRAME]
        anchor = _Anchor(image, pose)


def _compare(frame: Frame, flow: np.ndarray, last_from_new: np.ndarray, camera: Camera) -> np.ndarray:
    if frame.sensor is None:
        return np.zeros((0, 2))
    points = camera.rays(camera.grid) * frame.sensor.dense.depth()[..., None]
    pixels = camera.project(transform(last_from_new, points))
    seen = camera.contains(pixels)
    error = (pixels - camera.grid - flow)[seen]
    return np.column_stack([(error**2).sum(axis=1), np.linalg.norm(flow[seen], axis=1)])
