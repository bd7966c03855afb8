"""The KITTI odometry and raw layouts. Cameras 0 and 1 are gray, and 2 and 3 in colour."""

import calendar
import re
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from voldor_ros.calibration.checks import Size, fitted, in_metres
from voldor_ros.calibration.formats import kitti_calib
from voldor_ros.calibration.from_settings import has_own_rig
from voldor_ros.calibration.text.tables import MAX_FRAMES, read_lines
from voldor_ros.config import Mode
from voldor_ros.errors import CalibrationError, FrameError
from voldor_ros.geometry.camera import Rig
from voldor_ros.geometry.lie import invert
from voldor_ros.messages.synchroniser import Stamped
from voldor_ros.pipeline.frame import Extras
from voldor_ros.recordings import files, ground_truth
from voldor_ros.recordings.interface import MissingSensor, Options, Recording
from voldor_ros.runtime.storing import read_whole
from voldor_ros.sensors.depth.lidar import MAX_POINTS

_SWEEP = 0.1  # Seconds. The scanner turns clockwise, and triggers the cameras as it faces forward.
_POINT_SIZE = 16  # Bytes.
_DATE = re.compile(r"(\d{4})-(\d\d)-(\d\d)[ T](\d\d):(\d\d):(\d\d)(?:[. ](\d{1,9}))?Z?")


class _Files(NamedTuple):
    """The measurements of either layout. Those of one frame have the same name."""

    images: list[Stamped]
    rights: list[Path]
    scans: list[Path]
    are_scans_skewed: bool


def read_odometry(folder: Path, options: Options) -> Recording | None:
    """A sequence: image_0 or image_2, calib.txt and times.txt. None if the folder has another layout."""
    if not (folder / "image_0").exists() and not (folder / "image_2").exists():
        return None
    left = 0 if (folder / "image_0").is_dir() else 2
    images = files.list_files(folder / f"image_{left}")
    rig = _rig(options, folder / "calib.txt", files.image_size(images, folder), left)
    times = folder / "times.txt"
    stamps = files.frame_stamps(times, len(images), options)
    found = _Files(
        images=files.numbered(images, stamps, times),
        rights=files.list_files(folder / f"image_{left + 1}"),
        scans=files.list_files(folder / "velodyne", (".bin",)),
        are_scans_skewed=False,
    )
    recording = _recording("KITTI odometry", folder, options, rig, found)

    whole = folder.resolve()
    poses = files.first_existing([folder / "poses.txt", whole.parent.parent / "poses" / f"{whole.name}.txt"])
    if poses is None or (folder / "groundtruth.txt").is_file():
        return recording
    left_from_reference = np.eye(4)
    if left != 0:
        left_from_reference = kitti_calib.Entries.read(folder / "calib.txt").camera_from_reference(left)
    return recording._replace(truth=ground_truth.read_kitti_poses(poses, stamps, invert(left_from_reference)))


def read_raw(folder: Path, options: Options) -> Recording | None:
    """A synchronised drive, with the day's calibration in it or beside it. None if the folder has another layout."""
    if not (folder / "image_00").exists() and not (folder / "image_02").exists():
        return None
    left = 0 if (folder / "image_00").is_dir() else 2
    images = files.list_files(folder / f"image_0{left}" / "data")
    day = folder if (folder / "calib_cam_to_cam.txt").is_file() else folder.resolve().parent
    rig = _rig(options, day / "calib_cam_to_cam.txt", files.image_size(images, folder), left)
    times = folder / f"image_0{left}" / "timestamps.txt"
    stamps = _dates(times)
    found = _Files(
        images=files.numbered(images, stamps, times),
        rights=files.list_files(folder / f"image_0{left + 1}" / "data"),
        scans=files.list_files(folder / "velodyne_points" / "data", (".bin",)),
        are_scans_skewed=True,
    )
    recording = _recording("KITTI raw", folder, options, rig, found)

    records = files.list_files(folder / "oxts" / "data", (".txt",))
    imu_file = day / "calib_imu_to_velo.txt"
    if not records or not imu_file.is_file() or rig.camera_from_lidar is None or (folder / "groundtruth.txt").is_file():
        return recording
    own_times = folder / "oxts" / "timestamps.txt"
    record_stamps = _dates(own_times) if own_times.is_file() else stamps
    imu_from_camera = invert(rig.camera_from_lidar @ kitti_calib.Entries.read(imu_file).transform())
    return recording._replace(truth=ground_truth.read_oxts(records, record_stamps, imu_from_camera))


def read_scan(path: Path, is_skewed: bool = False) -> Extras:
    """A file of float32 x, y, z and reflectance. A skewed scan's points get their times from their bearings."""
    try:
        points = np.frombuffer(read_whole(path, _POINT_SIZE * MAX_POINTS), "<f4").reshape(-1, 4)[:, :3].copy()
    except OSError as error:
        raise FrameError(f"{path} cannot be read: {error.strerror}") from error
    except ValueError as error:
        raise FrameError(f"{path} is not a whole Velodyne scan") from error
    times = np.arctan2(points[:, 1], points[:, 0]) * (-_SWEEP / (2 * np.pi)) if is_skewed else None
    return Extras(points=points, point_times=times)


def _rig(options: Options, path: Path, size: Size, left: int) -> Rig:
    if has_own_rig(options.config) or not path.is_file():
        return files.find_rig(options, size, [path, path.with_name("camera.yaml")])
    try:
        rig = kitti_calib.rig_of(kitti_calib.Entries.read(path), size, left)
        return in_metres(fitted(rig, size), options.config.camera.baseline_unit)
    except CalibrationError as error:
        raise CalibrationError(f"{path}: {error}") from error


def _recording(kind: str, folder: Path, options: Options, rig: Rig, found: _Files) -> Recording:
    mode = options.choose_mode(folder, _missing(rig, found))
    partners = found.scans if mode is Mode.LIDAR else found.rights
    read_partner = partial(read_scan, is_skewed=found.are_scans_skewed) if mode is Mode.LIDAR else files.read_right
    by_name = {file.stem: Stamped(0, file) for file in partners}
    pairs = ((image, by_name.get(image.item.stem)) for image in found.images)
    return Recording(kind, mode, len(found.images), files.captures(rig, mode, pairs, read_partner))


def _missing(rig: Rig, found: _Files) -> dict[Mode, MissingSensor | None]:
    for_lidar = MissingSensor("its calibration has no LiDAR", has_data=True) if rig.camera_from_lidar is None else None
    return {
        Mode.STEREO: files.missing_for_stereo(rig) if found.rights else MissingSensor("it has no right images"),
        Mode.LIDAR: for_lidar if found.scans else MissingSensor("it has no scans"),
    }


def _dates(path: Path) -> list[int]:
    """Lines such as 2011-09-26 13:10:51.174740992, read as UTC."""
    stamps = []
    for row in read_lines(path, max_lines=MAX_FRAMES):
        found = _DATE.fullmatch(" ".join(row.fields))
        if found is None or not 1 <= int(found[2]) <= 12 or int(found[1]) < 1970:
            raise row.error("expected a time such as 2011-09-26 13:10:51.174740992")
        seconds = calendar.timegm(tuple(int(part) for part in found.groups()[:6]))
        fraction = found[7] or ""
        stamps.append(seconds * 10**9 + int(fraction.ljust(9, "0")))
    return stamps
