"""Bundle adjustment of short segments of a recording, which share nothing but the lens.

The lens is (log f, k1, k2, cx, cy, readout): pixel = f g(r) (x, y) + c + readout s, for a ray (x, y, 1) with r² = x² +
y². A pinhole has g = 1 + k1 r² + k2 r⁴, and a fisheye g = a (1 + k1 a² + k2 a⁴) / r with a = atan r. A rolling shutter
reads the image in `readout` frame periods. An observation's shutter flow s is its corner's motion in one frame period,
times its row's offset from the middle as a fraction of the height. Without k2 and the readout, the focal length of a
wide or a hand-held camera is off by over a tenth.

A landmark is (x, y, inverse depth) in the first pose of the camera that first saw it, so that it may lie at infinity.
Poses are camera_from_world, perturbed on the left.
"""

from typing import NamedTuple

import numpy as np

from voldor_ros.geometry.lie import invert, se3_exp, skew

LENS_TERMS = 6
_SHARED = LENS_TERMS + 1  # Columns that all observations have: the lens's, and the error.
LOSS_SCALE = 0.7  # Pixels at which an error's weight has halved.
_BEHIND_CAMERA = 100.0  # Pixels of error that are charged for a point that cannot be projected.
_FIRST_DAMPING = 1e-6  # Of the diagonal. The start is good, so the first step is nearly Gauss-Newton's.
_FLOOR = 1e-9  # Added to each diagonal, for the unknowns that nothing fixes: the world's pose and scale.


class Segment(NamedTuple):
    """C poses and M landmarks. Each landmark has an observation from each pose, of which only some count."""

    poses: np.ndarray
    """(C, 4, 4)."""
    landmarks: np.ndarray
    """(M, 3)."""
    world_from_host: np.ndarray
    """(M, 4, 4)."""
    pixels: np.ndarray
    """(M, C, 2)."""
    shutter_flows: np.ndarray
    """(M, C, 2)."""
    is_seen: np.ndarray
    """(M, C)."""


class ReducedSystem(NamedTuple):
    """One segment's Schur complement for the lens, and the back-substitution for its poses and landmarks."""

    information: np.ndarray
    """(6, 6)."""
    gradient: np.ndarray
    """(6,)."""
    pose_steps: np.ndarray
    """(6C, 7): times (the lens's step, 1)."""
    landmark_steps: np.ndarray
    """(M, 3, 6C + 7): times (the poses' steps, the lens's step, 1)."""


class _Projected(NamedTuple):
    """The projections of the K observations that count."""

    landmark: np.ndarray
    camera: np.ndarray
    error: np.ndarray
    in_camera: np.ndarray
    camera_from_host: np.ndarray
    ray: np.ndarray
    distortion: np.ndarray
    """(4, K): g, and its derivatives by r², by k1 and by k2."""


def errors(segment: Segment, lens: np.ndarray, is_fisheye: bool) -> np.ndarray:
    """The reprojection errors (M, C) in pixels, zero where a landmark is not seen."""
    projected = _project(segment, lens, is_fisheye)
    lengths = np.zeros(segment.is_seen.shape)
    lengths[projected.landmark, projected.camera] = np.linalg.norm(projected.error, axis=1)
    return lengths


def loss(segment: Segment, lens: np.ndarray, is_fisheye: bool) -> float:
    """The Cauchy loss, in square pixels."""
    return float(LOSS_SCALE**2 * np.log1p((errors(segment, lens, is_fisheye) / LOSS_SCALE) ** 2).sum())


def reduced_system(segment: Segment, lens: np.ndarray, is_fisheye: bool, damping: float) -> ReducedSystem:
    """Eliminate the poses and the landmarks, with Levenberg-Marquardt damping on them."""
    projected = _project(segment, lens, is_fisheye)
    by_landmark, by_pose, by_lens = _derivatives(projected, segment, lens)
    weight = 1 / np.sqrt(1 + (projected.error**2).sum(axis=1) / LOSS_SCALE**2)[:, None, None]
    count, cameras = segment.is_seen.shape
    size = 6 * cameras
    rows = np.zeros((count, cameras, 2, 3 + 6 + _SHARED))
    rows[projected.landmark, projected.camera] = weight * np.dstack([by_landmark, by_pose, by_lens, projected.error])

    # The products of each observation's columns: the point's (3), the pose's (6), then the lens's and the error.
    per_camera = rows[..., 3:].transpose(1, 0, 2, 3).reshape(cameras, -1, 6 + _SHARED)
    blocks = per_camera.transpose(0, 2, 1) @ per_camera
    outer = np.zeros((size + _SHARED, size + _SHARED))
    for index, block in enumerate(blocks):
        columns = np.r_[6 * index : 6 * index + 6, size : size + _SHARED]
        outer[np.ix_(columns, columns)] += block
    with_landmark = rows[..., :3].transpose(0, 1, 3, 2) @ rows
    summed = with_landmark.sum(axis=1)
    coupling = np.dstack([with_landmark[..., 3:9].transpose(0, 2, 1, 3).reshape(count, 3, size), summed[..., 9:]])

    landmark_steps = -np.linalg.inv(_damped(summed[..., :3], damping)) @ coupling
    outer[:size, :size] = _damped(outer[:size, :size], damping)
    outer += coupling.reshape(-1, size + _SHARED).T @ landmark_steps.reshape(-1, size + _SHARED)
    pose_steps = -np.linalg.solve(outer[:size, :size], outer[:size, size:])
    for_lens = outer[size:-1, size:] + outer[size:-1, :size] @ pose_steps
    return ReducedSystem(for_lens[:, :-1], for_lens[:, -1], pose_steps, landmark_steps)


def updated(segment: Segment, equations: ReducedSystem, lens_step: np.ndarray) -> Segment:
    """The poses and landmarks that go with a step of the lens."""
    given = np.append(lens_step, 1.0)
    twists = equations.pose_steps @ given
    poses = np.array([se3_exp(twist) for twist in twists.reshape(-1, 6)]) @ segment.poses
    return segment._replace(
        poses=poses, landmarks=segment.landmarks + equations.landmark_steps @ np.append(twists, given)
    )


def optimized(segment: Segment, lens: np.ndarray, is_fisheye: bool, iterations: int) -> Segment:
    """Optimize the poses and the landmarks, with the lens held."""
    damping = _FIRST_DAMPING
    least = loss(segment, lens, is_fisheye)
    for _ in range(iterations):
        trial = updated(segment, reduced_system(segment, lens, is_fisheye, damping), np.zeros(LENS_TERMS))
        trial_loss = loss(trial, lens, is_fisheye)
        if trial_loss < least:
            segment, least = trial, trial_loss
        else:
            damping *= 100
    return segment


def triangulated(
    poses: np.ndarray, rays: np.ndarray, pixels: np.ndarray, shutter_flows: np.ndarray, is_seen: np.ndarray
) -> Segment:
    """A segment with each landmark where its rays (M, C, 3) come nearest to meeting."""
    host = is_seen.argmax(axis=1)
    world_from_host = invert(poses)[host]
    camera_from_host = poses[None] @ world_from_host[:, None]
    first = rays[np.arange(len(rays)), host]
    rotated = np.cross(rays, (camera_from_host[..., :3, :3] @ first[:, None, :, None])[..., 0])
    shifted = np.cross(rays, camera_from_host[..., :3, 3]) * is_seen[..., None]
    inverse_depth = -(rotated * shifted).sum(axis=(1, 2)) / ((shifted**2).sum(axis=(1, 2)) + _FLOOR)
    landmarks = np.column_stack([first[:, :2], np.maximum(inverse_depth, 0.0)])
    return Segment(poses, landmarks, world_from_host, pixels, shutter_flows, is_seen)


def _damped(matrices: np.ndarray, damping: float) -> np.ndarray:
    diagonal = np.diagonal(matrices, axis1=-2, axis2=-1)
    added = damping * diagonal + _FLOOR * (1 + diagonal.max(axis=-1, keepdims=True))
    return matrices + added[..., None] * np.eye(matrices.shape[-1])


def _project(segment: Segment, lens: np.ndarray, is_fisheye: bool) -> _Projected:
    landmark, camera = np.nonzero(segment.is_seen)
    camera_from_host = segment.poses[camera, :3] @ segment.world_from_host[landmark]
    homogeneous = np.insert(segment.landmarks, 2, 1.0, axis=1)[landmark]
    in_camera = np.einsum("kij,kj->ki", camera_from_host, homogeneous)
    is_ahead = in_camera[:, 2] > 0.05
    in_camera[~is_ahead] = (0.0, 0.0, np.inf)
    ray = in_camera[:, :2] / in_camera[:, 2:]
    distortion = _distortion((ray**2).sum(axis=1), lens[1], lens[2], is_fisheye)
    error = np.exp(lens[0]) * distortion[0, :, None] * ray + lens[3:5] - segment.pixels[landmark, camera]
    error += lens[5] * segment.shutter_flows[landmark, camera]
    error[~is_ahead] = _BEHIND_CAMERA
    return _Projected(landmark, camera, error, in_camera, camera_from_host, ray, distortion)


def _distortion(squared: np.ndarray, k1: float, k2: float, is_fisheye: bool) -> np.ndarray:
    if not is_fisheye:
        return np.array([1 + k1 * squared + k2 * squared**2, k1 + 2 * k2 * squared, squared, squared**2])
    radius = np.sqrt(squared + 1e-8)
    angle = np.arctan(radius)
    gain = angle * (1 + k1 * angle**2 + k2 * angle**4) / radius
    by_radius = ((1 + 3 * k1 * angle**2 + 5 * k2 * angle**4) / (1 + radius**2) - gain) / radius
    return np.array([gain, by_radius / (2 * radius), angle**3 / radius, angle**5 / radius])


def _derivatives(projected: _Projected, segment: Segment, lens: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each error's Jacobians: by its landmark (K, 2, 3), by its pose (K, 2, 6) and by the lens (K, 2, 6)."""
    focal = np.exp(lens[0])
    ray = projected.ray
    gain, by_squared, by_k1, by_k2 = projected.distortion[..., None]
    identity = np.broadcast_to(np.eye(2), (len(ray), 2, 2))
    by_ray = focal * (gain[..., None] * identity + 2 * by_squared[..., None] * ray[:, :, None] * ray[:, None, :])
    by_position = by_ray @ np.dstack([identity, -ray]) / projected.in_camera[:, 2, None, None]
    inverse_depth = segment.landmarks[projected.landmark, 2, None, None]
    shutter_flows = segment.shutter_flows[projected.landmark, projected.camera]
    by_rotation = -by_position @ skew(np.nan_to_num(projected.in_camera, posinf=0.0))
    return (
        by_position @ projected.camera_from_host[..., (0, 1, 3)],
        np.dstack([inverse_depth * by_position, by_rotation]),
        np.dstack([focal * gain * ray, focal * by_k1 * ray, focal * by_k2 * ray, identity, shutter_flows]),
    )
