"""The folder colmap/: the undistorted keyframes in images/, and the model in sparse/0/."""

import math
import shutil
from collections.abc import Callable
from pathlib import Path

import cv2
import numpy as np

from voldor_ros.geometry.intrinsics import Intrinsics
from voldor_ros.geometry.lie import invert, transform
from voldor_ros.geometry.sampling import nearest
from voldor_ros.mapping.global_adjustment.archive import KeyframeArchive
from voldor_ros.mapping.global_adjustment.solver import Estimates, Host, image_poses, intrinsics_key
from voldor_ros.results.colmap.binary_format import ModelImage, ModelPoints, write_model
from voldor_ros.results.colmap.undistortion import Undistortion
from voldor_ros.results.folder import COLMAP, COLMAP_NOTE, COLMAP_REMARK
from voldor_ros.runtime.storing import path_named

_QUALITY = 95  # Of JPEG.
# The limits of COLMAP's own reconstruction.
_LARGEST_ERROR = 4.0  # Pixels.
_LEAST_ANGLE = math.radians(1.5)  # Between two rays of a point. One that a sensor has measured needs none.


class ColmapExport:
    """Of an adjusted archive that has photographs. `frame_of` gives a frame number's index in the input."""

    def __init__(self, archive: KeyframeArchive, estimates: Estimates, frame_of: Callable[[int], int]) -> None:
        self._archive = archive
        self._estimates = estimates
        self._frame_of = frame_of
        self._poses = image_poses(archive, estimates.values, range(len(archive.images)))
        self._undistortions = [
            Undistortion(camera.rectifier, Intrinsics(*estimates.values[intrinsics_key(index)].tolist()))
            for index, camera in enumerate(archive.cameras)
        ]

    def write(self, results: Path, check: Callable[[], None]) -> dict[str, float]:
        """Whole or not at all. Returns its figures for the summary. `check` is called often, and may raise."""
        partial = results / f".{COLMAP}.partial"
        shutil.rmtree(partial, ignore_errors=True)
        try:
            with path_named(results / COLMAP):
                points = self._write_to(partial, check)
                partial.rename(results / COLMAP)
        finally:
            shutil.rmtree(partial, ignore_errors=True)
        return {
            "images": len(self._poses),
            "points": len(points.errors),
            "reprojection_error_px": round(float(points.errors.mean()), 3),
        }

    def _write_to(self, folder: Path, check: Callable[[], None]) -> ModelPoints:
        (folder / "images").mkdir(parents=True)
        (folder / "sparse/0").mkdir(parents=True)
        (folder / COLMAP_NOTE).write_text(COLMAP_REMARK + "\n")
        images, parts = [], []
        for index, image in enumerate(self._archive.images):
            check()
            assert image.photo_at is not None
            raw = cv2.imdecode(self._archive.spool.get(image.photo_at), cv2.IMREAD_COLOR)
            photo = self._undistortions[image.camera].image(raw, image.twist, image.scene_depth)
            extra = self._archive.cameras[image.camera].rig_index
            name = f"{self._frame_of(image.number):06d}{f'_{extra}' if extra else ''}.jpg"
            _, content = cv2.imencode(".jpg", photo, (cv2.IMWRITE_JPEG_QUALITY, _QUALITY))
            (folder / "images" / name).write_bytes(content.tobytes())
            images.append(ModelImage(name, image.camera, self._poses[index]))
            parts.append(self._points(index, photo))
        points = ModelPoints(*map(np.concatenate, zip(*parts, strict=True)))
        if not len(points.errors):
            raise ValueError("no landmark was seen from two places: the camera must move, and not only turn")
        write_model(folder / "sparse/0", [each.camera for each in self._undistortions], images, points)
        return points

    def _points(self, index: int, photo: np.ndarray) -> ModelPoints:
        """Those of one image's landmarks that are well triangulated, with their observations in the cropped images."""
        host, inverse_depth = Host(self._archive, index), self._estimates.inverse_depths[index]
        tracks, count = host.tracks, len(inverse_depth)
        rays = host.measurements(self._estimates.values, inverse_depth).landmarks.ray
        positions = transform(self._poses[index], rays / np.where(inverse_depth > 0, inverse_depth, np.nan)[:, None])
        point = np.concatenate([np.arange(count), tracks.observations.landmark])
        images = np.concatenate([np.full(count, index), tracks.observations.camera])
        measured = np.concatenate([tracks.landmarks.ray, tracks.observations.measured])

        undistortion = self._undistortions[self._archive.images[index].camera]
        pixels, errors = np.empty((len(point), 2)), np.empty(len(point))
        for each in host.indices:
            rows, image = images == each, self._archive.images[each]
            pixels[rows] = undistortion.pixels(measured[rows], image.twist, image.scene_depth)
            projected = undistortion.camera.project(transform(invert(self._poses[each]), positions[point[rows]]))
            errors[rows] = np.linalg.norm(projected - pixels[rows], axis=1)
        is_good = (errors < _LARGEST_ERROR) & undistortion.camera.contains(pixels)

        directions = positions[point] - self._poses[images, :3, 3]
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        is_wide = (directions * directions[point]).sum(axis=1) < math.cos(_LEAST_ANGLE)
        lengths = np.bincount(point[is_good], minlength=count)
        has_depth = tracks.is_sensed | (np.bincount(point[is_good & is_wide], minlength=count) > 0)
        is_kept = is_good[:count] & (lengths > 1) & has_depth
        rows = np.flatnonzero(is_good & is_kept[point])
        rows = rows[np.argsort(point[rows], kind="stable")]
        return ModelPoints(
            positions=positions[is_kept],
            colours=nearest(photo, pixels[:count][is_kept]),
            errors=np.bincount(point[rows], errors[rows], count)[is_kept] / lengths[is_kept],
            track_lengths=lengths[is_kept],
            images=images[rows],
            pixels=pixels[rows],
        )
