"""The files of VINS-Mono and VINS-Fusion: one camera, or the settings that name the cameras' files."""

from typing import Any

import numpy as np

from voldor_ros.calibration import other_lenses
from voldor_ros.calibration.checks import camera_from_matrix
from voldor_ros.calibration.missing_values import stated_size
from voldor_ros.calibration.text.document import Content, Document
from voldor_ros.calibration.text.yaml_file import read_content
from voldor_ros.errors import CalibrationError
from voldor_ros.geometry.camera import Camera, LensModel, Rig, matrix_of
from voldor_ros.geometry.lie import invert, rigid

_EXTRINSICS_ARE_UNKNOWN = 2  # As a value of estimate_extrinsic.


def read(document: Document) -> Rig | None:
    """The rig, or None if the file is of another format."""
    content = document.content
    if "projection_parameters" in content:
        return Rig(_camera(content))
    if "cam0_calib" not in content:
        return None
    left = _camera(read_content(document.path.parent / str(content["cam0_calib"])))
    if "cam1_calib" not in content or content.number("num_of_cam", 2) < 2:
        return Rig(left)
    right = _camera(read_content(document.path.parent / str(content["cam1_calib"])))
    return Rig(left, right, invert(content.transform("body_T_cam1")) @ content.transform("body_T_cam0"))


def imu_values(content: Content) -> dict[str, Any]:
    """The fields of `Imu` that such a file gives. Its noise is a tuning for VINS, and is not read."""
    if content.number("estimate_extrinsic", 0) == _EXTRINSICS_ARE_UNKNOWN:
        return {}
    if "body_T_cam0" in content and content.number("imu", 1):
        imu_from_camera = content.transform("body_T_cam0")
    elif "extrinsicRotation" in content:
        rotation = content.numbers("extrinsicRotation", 9).reshape(3, 3)
        imu_from_camera = rigid(rotation, content.numbers("extrinsicTranslation", 3))
    else:
        return {}
    return {"camera_from_imu": np.linalg.pinv(imu_from_camera), "time_offset": content.number("td", 0.0)}


def _camera(content: Content) -> Camera:
    size = stated_size(content)
    if size is None:
        raise CalibrationError("image_width and image_height are missing")
    terms = Content({**content.section("distortion_parameters"), **content.section("projection_parameters")})
    model = content.word("model_type") or "pinhole"
    if model == "kannala_brandt":  # Its k2 is OpenCV's first term.
        matrix = matrix_of(*terms.each_number("mu mv u0 v0"))
        return camera_from_matrix(size, matrix, terms.each_number("k2 k3 k4 k5"), LensModel.EQUIDISTANT)
    if model == "mei":
        project = other_lenses.mirror(
            content.section("mirror_parameters").number("xi"), terms.each_number("k1 k2 p1 p2")
        )
        return other_lenses.nearest_camera(size, terms.each_number("gamma1 gamma2 u0 v0"), project, "MEI")
    if model not in ("pinhole", "pinhole_full"):
        raise CalibrationError(f"the camera model {model} is not supported: use PINHOLE, KANNALA_BRANDT or MEI")
    distortion = terms.each_number("k1 k2 p1 p2" if model == "pinhole" else "k1 k2 p1 p2 k3 k4 k5 k6")
    return camera_from_matrix(size, matrix_of(*terms.each_number("fx fy cx cy")), distortion)
