"""From an image message and its partner to a sensor frame: their pixels, the rig, and where the sensors are."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from voldor_ros.calibration.imu_files import configured_imu
from voldor_ros.config import Config, Mode
from voldor_ros.geometry.lie import invert, transform
from voldor_ros.geometry.sampling import size_of
from voldor_ros.messages.capture import SensorFrame
from voldor_ros.messages.decoding.images import decode_image
from voldor_ros.messages.decoding.point_cloud import decode_cloud
from voldor_ros.messages.decoding.stereo_image import split_views
from voldor_ros.messages.extra_cameras import ExtraCameras
from voldor_ros.messages.extra_pairing import Group
from voldor_ros.messages.rig_finder import RigFinder
from voldor_ros.messages.roles import Role
from voldor_ros.messages.synchroniser import Stamped
from voldor_ros.messages.tf.optical_frames import Frames, OpticalFrames
from voldor_ros.messages.tf.transforms import Link, Transforms
from voldor_ros.pipeline.frame import Extras
from voldor_ros.sensors.imu.parameters import Imu


class SensorFrameBuilder:
    """Decodes frames, with the transforms and calibrations that have come beside the images."""

    def __init__(self, config: Config, topics: Mapping[Role, str]) -> None:
        self._base_frame = config.base_frame
        self._has_calibration_file = bool(config.calibration)
        self.transforms = Transforms()
        self.rigs = RigFinder(config, topics, self.transforms)
        self.optical = OpticalFrames(config, self.transforms)
        self.extra_cameras = ExtraCameras(config, self.transforms, self.optical)
        self.partner_frame = ""
        """As the second sensor last named it."""
        self.imu_frame: str | None = None
        self._imu_of_files = configured_imu(config)
        self._imu = self._imu_of_files
        self._imu_link: np.ndarray | None = None

    def duplicate(self) -> "SensorFrameBuilder":
        """A builder that shares the transforms and calibrations, for another mode and another thread."""
        duplicate = copy.copy(self)
        duplicate.rigs = copy.copy(self.rigs)
        return duplicate

    def make(self, mode: Mode, left: Stamped, partner: Stamped | None) -> SensorFrame:
        """Decode an image and its partner. The image may hold both views of a pair, if a calibration file says so.

        The camera's pose on the base in such a file counts before tf's, unless the camera moves there.
        """
        image = decode_image(left.item)
        size = size_of(image)
        frames = self._frames(mode, left)
        rig = self.rigs.find(mode, size, frames)
        extras = Extras()
        if self._has_calibration_file:
            image, right = split_views(image, self.rigs.own_rig(size))
            extras = Extras(right=right if mode is Mode.STEREO else None)
        if partner is not None and mode is Mode.STEREO:
            extras = Extras(right=decode_image(partner.item))
        elif partner is not None and mode is Mode.RGBD:
            extras = Extras(depth=decode_image(partner.item))
        elif partner is not None:
            extras = self._scan(partner, left.stamp, frames)
        camera_from_base, joints = self._base(frames.camera, left.stamp)
        return SensorFrame(
            rig,
            image,
            extras,
            frames.camera,
            camera_from_base if joints or rig.camera_from_base is None else rig.camera_from_base,
            imu=self.find_imu(frames.camera),
            links=self.optical.added + joints,
            has_joints=bool(joints),
            imu_frame=self.imu_frame or "imu",
        )

    def make_with_extras(self, mode: Mode, group: Group, last_image: Any) -> SensorFrame:
        """The same with the extra cameras. While the first camera is silent, its last message tells its rig."""
        if group.image.item is None:
            frame = self.make(mode, group.image._replace(item=last_image), None)
            frame = frame._replace(image=np.zeros_like(frame.image), extras=Extras(), is_silent=True)
        else:
            frame = self.make(mode, group.image, group.partner)
        if not self.extra_cameras.names:
            return frame
        cameras, images = self.extra_cameras.decode(group.extra_images, frame.frame_id)
        rig = replace(frame.rig, extra_cameras=cameras)
        return frame._replace(rig=rig, extras=frame.extras._replace(extra_images=images))

    def find_imu(self, frame: str) -> Imu | None:
        """The IMU beside the camera with this frame, once it has sent. A file's extrinsics count before tf's."""
        if self.imu_frame is None:
            return None
        if self._imu_of_files.camera_from_imu is None:
            is_fixed = frame and self.imu_frame and not self.transforms.moves(frame, self.imu_frame)
            link = self.transforms.find(frame, self.imu_frame) if is_fixed else None
            if link is not self._imu_link:
                self._imu_link = link
                self._imu = replace(self._imu_of_files, camera_from_imu=link)
        return self._imu

    def _base(self, camera: str, stamp: int) -> tuple[np.ndarray | None, tuple[Link, ...]]:
        """camera_from_base by tf, and the joints between the two."""
        if not self.transforms.is_carried_by(camera, self._base_frame):
            return None, ()
        between = (camera, self._base_frame, stamp)
        return self.transforms.find_at(*between), self.transforms.joints_at(*between)

    def _frames(self, mode: Mode, left: Stamped) -> Frames:
        infos = self.rigs.infos
        camera = left.item.header.frame_id or (infos[Role.INFO].frame if Role.INFO in infos else "")
        partner = self.partner_frame
        if not partner and mode is Mode.STEREO and Role.RIGHT_INFO in infos:
            partner = infos[Role.RIGHT_INFO].frame
        optical_partner = partner if mode is Mode.LIDAR else self.optical.of(partner)
        return Frames(camera=self.optical.of(camera), partner=optical_partner, partner_as_named=partner)

    def _scan(self, cloud: Stamped, image_stamp: int, frames: Frames) -> Extras:
        """The points, with their times counted from the image's stamp, as the LiDAR sees them from the rig's pose."""
        points, times = decode_cloud(cloud.item, cloud.stamp / 1e9)
        if times is None:
            times = np.zeros(len(points))
        if self.transforms.moves(frames.camera, frames.partner):
            then = self.transforms.find(frames.camera, frames.partner)
            now = self.transforms.find_at(frames.camera, frames.partner, image_stamp)
            assert then is not None and now is not None
            points = transform(invert(then) @ now, points).astype(np.float32)
        return Extras(points=points, point_times=times + (cloud.stamp - image_stamp) / 1e9)
