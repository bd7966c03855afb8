"""The EEPROM of a Luxonis OAK, as DepthAI saves it in JSON. Each camera has a socket, and a transform to another."""

from typing import Any

import numpy as np

from voldor_ros.calibration.checks import camera_from_matrix
from voldor_ros.calibration.missing_values import stated_size
from voldor_ros.calibration.text.document import Content, Document
from voldor_ros.errors import CalibrationError
from voldor_ros.geometry.camera import Camera, LensModel, Rig, checked_transform
from voldor_ros.geometry.lie import invert, rigid

_METRES = 0.01  # In the file's unit.
_MODELS = {0: LensModel.RATIONAL, 1: LensModel.EQUIDISTANT}  # By `cameraType`.


def read(document: Document) -> Rig | None:
    """The stereo pair; or another camera, if the images have its very size. None if it is of another format."""
    content = document.content
    if "cameraData" not in content:
        return None
    sockets = _sockets(content)
    left, right = _pair(content, sockets)
    sizes = {socket: stated_size(values) for socket, values in sockets.items()}
    exact = [socket for socket, size in sizes.items() if size == document.image_size]
    if exact and left not in exact and not _camera(sockets[left]).has_aspect_of(*sizes[exact[0]] or (1, 1)):
        return Rig(_camera(sockets[exact[0]]))
    if right is None:
        return Rig(_camera(sockets[left]))
    return Rig(_camera(sockets[left]), _camera(sockets[right]), _between(sockets, right, left))


def imu_values(content: Content) -> dict[str, Any]:
    """The fields of `Imu` that such a file gives. Most devices leave its rotation at zero, for unknown."""
    extrinsics = content.section("imuExtrinsics")
    if "cameraData" not in content or (socket_from_imu := _transform(extrinsics)) is None:
        return {}
    sockets = _sockets(content)
    left_from_socket = _between(sockets, _pair(content, sockets)[0], round(extrinsics.number("toCameraSocket")))
    return {"camera_from_imu": left_from_socket @ socket_from_imu}


def _sockets(content: Content) -> dict[int, Content]:
    entries = content["cameraData"]
    pairs = [each for each in entries if isinstance(each, list) and len(each) == 2] if isinstance(entries, list) else []
    sockets = {socket: values for socket, values in pairs if isinstance(socket, int) and isinstance(values, Content)}
    if not sockets or len(sockets) != len(entries):
        raise CalibrationError("cameraData must list each camera as a socket's number and its values")
    return sockets


def _pair(content: Content, sockets: dict[int, Content]) -> tuple[int, int | None]:
    """The left camera's socket and the right one's; or the only camera's."""
    if len(sockets) == 1:
        return next(iter(sockets)), None
    left, right = map(
        round, content.section("stereoRectificationData").each_number("leftCameraSocket rightCameraSocket")
    )
    if not {left, right} <= sockets.keys():
        raise CalibrationError(f"cameraData lacks one of the stereo pair's sockets, {left} and {right}")
    return left, right


def _camera(values: Content) -> Camera:
    size = stated_size(values)
    model = _MODELS.get(round(values.number("cameraType", 0)))
    if size is None or model is None:
        raise CalibrationError("each camera needs its width and height, and a cameraType of 0 or 1")
    distortion = tuple(values.numbers("distortionCoeff"))
    distortion = distortion if any(distortion[8:]) else distortion[:8]
    return camera_from_matrix(size, values.numbers("intrinsicMatrix", 9).reshape(3, 3), distortion, model)


def _transform(extrinsics: Content) -> np.ndarray | None:
    """The transform to `toCameraSocket`, or None if the section holds none."""
    if not extrinsics.get("rotationMatrix") or not extrinsics.numbers("rotationMatrix").any():
        return None
    translation = _METRES * np.array(extrinsics.section("translation").each_number("x y z"))
    return checked_transform(rigid(extrinsics.numbers("rotationMatrix", 9).reshape(3, 3), translation), "extrinsics")


def _between(sockets: dict[int, Content], target: int, source: int) -> np.ndarray:
    """target_from_source, by the first socket that both lead to."""
    of_target, of_source = _chain(sockets, target), _chain(sockets, source)
    shared = next((socket for socket in of_source if socket in of_target), None)
    if shared is None:
        raise CalibrationError(f"no extrinsics lead from socket {source} to socket {target}")
    return invert(of_target[shared]) @ of_source[shared]


def _chain(sockets: dict[int, Content], socket: int) -> dict[int, np.ndarray]:
    """The transform from a socket to each that it leads to."""
    chain = {socket: np.eye(4)}
    while socket in sockets and (step := _transform(extrinsics := sockets[socket].section("extrinsics"))) is not None:
        following = round(extrinsics.number("toCameraSocket"))
        if following in chain:
            break
        chain[following] = step @ chain[socket]
        socket = following
    return chain
