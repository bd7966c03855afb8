"""The KITTI odometry and raw layouts."""

import calendar
import re
from pathlib import Path

import numpy as np

from voldor_ros.calibration import kitti_calib as kitti_calibration
from voldor_ros.calibration.camera_info import fitted
from voldor_ros.calibration.text_files import read_lines
from voldor_ros.errors import CalibrationError, FrameError
from voldor_ros.geometry.camera import Rig
from voldor_ros.geometry.lie import invert
from voldor_ros.messages.synchroniser import Stamped
from voldor_ros.pipeline.front_end import Extras
from voldor_ros.recordings import files
from voldor_ros.recordings import ground_truth as trajectories
from voldor_ros.recordings.interface import Options, Recording

_SWEEP = 0.1  # Seconds. The scanner turns clockwise, and triggers the cameras as it faces forward.


def read_scan(path: Path, is_skewed: bool = False) -> Extras:
    """A file of float32 x, y, z and reflectance. The raw data's scans are skewed; the odometry set's are not."""
    try:
        points = np.fromfile(path, "<f4").reshape(-1, 4)[:, :3]
    except (OSError, ValueError) as error:
        raise FrameError(f"{path} is not a whole Velodyne scan") from error
    times = np.arctan2(points[:, 1], points[:, 0]) * (-_SWEEP / (2 * np.pi)) if is_skewed else None
    return Extras(points=points, point_times=times)


def open_odometry(folder: Path, options: Options) -> Recording:
    """A sequence: image_0 or image_2, calib.txt and times.txt."""
    left = 0 if (folder / "image_0").is_dir() else 2
    images, times = files.list_files(folder / f"image_{left}"), folder / "times.txt"
    rig = _rig(options, folder / "calib.txt", files.image_size(images, folder), left)
    stamps = files.read_times(times) if times.is_file() else list(map(options.stamp, range(len(images))))
    sources = files.list_files(folder / f"image_{left + 1}"), files.list_files(folder / "velodyne", (".bin",))
    recording = _recording("KITTI odometry", folder, options, rig, files.numbered(images, stamps, times), *sources)
    whole = folder.resolve()
    poses = [
        each for each in (folder / "poses.txt", whole.parent.parent / "poses" / f"{whole.name}.txt") if each.is_file()
    ]
    if not poses or (folder / "groundtruth.txt").is_file():
        return recording
    offset = kitti_calibration.Entries(folder / "calib.txt").camera_from_reference(left) if left else np.eye(4)
    return recording._replace(truth=trajectories.read_kitti_poses(poses[0], stamps, invert(offset)))


def open_raw(folder: Path, options: Options) -> Recording:
    """A synchronised drive, with the day's calibration in it or beside it."""
    left = 0 if (folder / "image_00").is_dir() else 2
    images, times = files.list_files(folder / f"image_0{left}" / "data"), folder / f"image_0{left}" / "timestamps.txt"
    day = folder if (folder / "calib_cam_to_cam.txt").is_file() else folder.resolve().parent
    rig, stamps = _rig(options, day / "calib_cam_to_cam.txt", files.image_size(images, folder), left), _dates(times)
    rights = files.list_files(folder / f"image_0{left + 1}" / "data")
    scans = files.list_files(folder / "velodyne_points" / "data", (".bin",))
    recording = _recording("KITTI raw", folder, options, rig, files.numbered(images, stamps, times), rights, scans)
    records, imu = files.list_files(folder / "oxts" / "data", (".txt",)), day / "calib_imu_to_velo.txt"
    if not records or not imu.is_file() or rig.camera_from_lidar is None or (folder / "groundtruth.txt").is_file():
        return recording
    own_times = folder / "oxts" / "timestamps.txt"
    stamps = _dates(own_times) if own_times.is_file() else stamps
    imu_from_camera = invert(rig.camera_from_lidar @ kitti_calibration.Entries(imu).transform())
    return recording._replace(truth=trajectories.read_oxts(records, stamps, imu_from_camera))


def _rig(options: Options, path: Path, size: tuple[int, int], left: int) -> Rig:
    if options.calibration or not path.is_file():
        return files.find_rig(options, size, path, path.with_name("camera.yaml"))
    try:
        return fitted(kitti_calibration.read_rig(path, size, left), size)
    except CalibrationError as error:
        raise CalibrationError(f"{path}: {error}") from error


def _recording(
    kind: str, folder: Path, options: Options, rig: Rig, images: list[Stamped], rights: list[Path], scans: list[Path]
) -> Recording:
    lacking = {
        "stereo": "it has no right images" if not rights else "" if rig.right else "its calibration has one camera",
        "lidar": "it has no scans" if not scans else "its calibration has no LiDAR" * (rig.camera_from_lidar is None),
    }
    mode = options.choose_mode(folder, lacking)
    partners = {file.stem: Stamped(0, file) for file in (scans if mode == "lidar" else rights)}
    pairs = ((image, partners.get(image.item.stem)) for image in images)
    read = files.read_right if mode == "stereo" else lambda path: read_scan(path, kind == "KITTI raw")
    return Recording(kind, mode, len(images), files.captures(rig, mode, pairs, read))


def _dates(path: Path) -> list[int]:
    """Lines such as 2011-09-26 13:10:51.174740992, read as UTC."""
    stamps = []
    for row in read_lines(path):
        found = re.fullmatch(r"(\d{4})-(\d\d)-(\d\d)[ T](\d\d):(\d\d):(\d\d)(?:[. ](\d{1,9}))?Z?", " ".join(row.fields))
        if found is None or not 1 <= int(found[2]) <= 12 or int(found[1]) < 1970:
            raise row.error("expected a time such as 2011-09-26 13:10:51.174740992")
        seconds = calendar.timegm(tuple(map(int, found.groups()[:6])))
        stamps.append(seconds * 10**9 + int((found[7] or "").ljust(9, "0")))
    return stamps
