"""Open3D's pinhole camera in JSON, alone or beside a pose. Its matrix is listed column by column."""

from voldor_ros.calibration.missing_values import completed_camera, stated_size
from voldor_ros.calibration.text.document import Content, Document
from voldor_ros.geometry.camera import Rig


def read(document: Document) -> Rig | None:
    """The rig, or None if the file is of another format, as any with a distortion is."""
    content = document.content
    if isinstance(content.get("intrinsic"), Content):
        content = content["intrinsic"]
    if not isinstance(content.get("intrinsic_matrix"), list) or any(map(_is_of_distortion, content)):
        return None
    matrix = content.numbers("intrinsic_matrix", 9).reshape(3, 3)
    return Rig(completed_camera(document, stated_size(content), matrix.T if matrix[2, :2].any() else matrix, ()))


def _is_of_distortion(key: str) -> bool:
    return any(part in key.lower() for part in ("dist", "coef")) or key.lower() in ("d", "d1", "k1")
