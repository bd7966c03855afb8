"""What every reader does with the numbers that it has found: make a camera of them, and fit it to the images."""

from dataclasses import replace

import numpy as np

from voldor_ros.errors import CalibrationError
from voldor_ros.geometry.camera import MAX_SIDE, MIN_SIDE, Camera, LensModel, Rig
from voldor_ros.geometry.distortion import field_of_view
from voldor_ros.geometry.lie import scaled
from voldor_ros.sensors.depth.plausibility import MAX_OFF_CENTRE

Size = tuple[int, int]
"""Width and height."""

_OTHER_NAMES = {
    "": LensModel.PLUMB_BOB,
    "none": LensModel.PLUMB_BOB,
    "radtan": LensModel.PLUMB_BOB,
    "radial-tangential": LensModel.PLUMB_BOB,
    "fisheye": LensModel.EQUIDISTANT,
    "radial_tangential": LensModel.PLUMB_BOB,
    "brown_conrady": LensModel.PLUMB_BOB,
    "equi": LensModel.EQUIDISTANT,
    "kannala_brandt": LensModel.EQUIDISTANT,
}
_MAX_SKEW = 0.002  # Of the focal length: under a pixel at the image's edge.
_MAX_PIXEL_ASPECT = 3.0  # Of the two focal lengths. An interlaced field, or binning in one direction, gives 2.
_MIN_FOCAL = 0.1  # Image widths. Even a lens that sees all round has 0.16.


def camera_from_matrix(size: Size, matrix: np.ndarray, distortion: tuple[float, ...] = (), model: str = "") -> Camera:
    """The camera with this 3x3 matrix, and a distortion model under any of its usual names."""
    name = model.strip().lower()
    model = _OTHER_NAMES.get(name, name)
    if model == LensModel.EQUIDISTANT:
        if not any(distortion[4:]):  # Some drivers pad it to five.
            distortion = distortion[:4]
    elif not any(distortion):
        model = LensModel.PLUMB_BOB
        distortion = ()
    elif model in (LensModel.PLUMB_BOB, LensModel.RATIONAL):
        model = LensModel.PLUMB_BOB if len(distortion) <= 5 else LensModel.RATIONAL
    width, height = size
    camera = Camera(
        width,
        height,
        fx=matrix[0, 0],
        fy=matrix[1, 1],
        cx=matrix[0, 2],
        cy=matrix[1, 2],
        distortion=distortion,
        model=model,
    )
    if abs(matrix[0, 1]) > _MAX_SKEW * camera.fx or matrix[1, 0] or matrix[2, :2].any():
        raise CalibrationError("the camera matrix must be fx 0 cx, 0 fy cy, 0 0 1, row by row")
    return camera


def implied_size(matrix: np.ndarray, size: Size | None) -> Size:
    """The image size for a calibration that names none: the images' own, if its principal point suits that."""
    centre = matrix[:2, 2]
    if not MIN_SIDE <= 2 * centre.min() <= 2 * centre.max() <= MAX_SIDE:
        raise CalibrationError(
            f"({centre[0]:g}, {centre[1]:g}) is no principal point: give fx fy cx cy in pixels, with points for "
            "decimals, or the matrix as fx 0 cx, 0 fy cy, 0 0 1"
        )
    if size is None:
        return round(2 * centre[0]), round(2 * centre[1])
    if np.abs(centre / size - 0.5).max() > MAX_OFF_CENTRE:
        raise CalibrationError(
            f"the calibration names no image size, and its principal point suits about {2 * centre[0]:.0f}x"
            f"{2 * centre[1]:.0f}, but the images are {size[0]}x{size[1]}"
        )
    return size


def check_possible(rig: Rig) -> None:
    """Refuse numbers that no camera has."""
    for camera in filter(None, (rig.camera, rig.right)):
        image = f"the {camera.width}x{camera.height} image"
        if not camera.is_cropped and not camera.contains(np.array([camera.cx, camera.cy])):
            raise CalibrationError(
                f"the principal point ({camera.cx:.1f}, {camera.cy:.1f}) lies outside {image}: give the size at which "
                "the camera was calibrated"
            )
        shorter, longer = sorted((camera.fx, camera.fy))
        if longer > _MAX_PIXEL_ASPECT * shorter or longer < _MIN_FOCAL * camera.width:
            raise CalibrationError(
                f"{camera.fx:g} and {camera.fy:g} are no focal lengths for {image}: give both in pixels, with points "
                "for decimals"
            )


def in_metres(rig: Rig, baseline_unit: float) -> Rig:
    """The rig whose baseline was given in a unit of so many metres."""
    if rig.right_from_left is None:
        return rig
    return replace(rig, right_from_left=scaled(rig.right_from_left, baseline_unit))


def described(rig: Rig) -> str:
    """One line by which a user can tell whether the calibration was understood."""
    camera = rig.camera
    across, down = field_of_view(camera)
    model = camera.model if camera.distortion else "pinhole"
    text = f"the camera: {model}, {camera.width}x{camera.height}, field of view {across:.0f} by {down:.0f} degrees"
    if rig.right_from_left is not None:
        text += f", baseline {np.linalg.norm(rig.right_from_left[:3, 3]):.4g} m"
    return text


def fitted(rig: Rig, size: Size) -> Rig:
    """The rig for left images of this size; the right ones are taken to be scaled alike."""
    width, height = size
    camera = rig.camera.fitted_to(width, height)
    right = rig.right
    if right is not None:
        right_width = round(right.width * width / rig.camera.width)
        right_height = round(right.height * height / rig.camera.height)
        right = right.resized(right_width, right_height)
    return replace(rig, camera=camera, right=right)
