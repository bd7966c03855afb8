"""A path in TUM's format."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from voldor_ros.runtime.storing import replacing


def write_tum(path: Path, stamps: Iterable[int], poses: np.ndarray) -> None:
    """Rows of seconds, x y z, and the quaternion x y z w; stamps are nanoseconds."""
    quaternions = Rotation.from_matrix(poses[:, :3, :3]).as_quat() if len(poses) else []
    with replacing(path) as file:
        for stamp, pose, quaternion in zip(stamps, poses, quaternions, strict=True):
            values = " ".join(f"{value:.9f}" for value in np.append(pose[:3, 3], quaternion))
            file.write(f"{exact_seconds(stamp)} {values}\n".encode())


def exact_seconds(stamp: int) -> str:
    """Nanoseconds as a decimal number of seconds. A float of the epoch's seconds would round them."""
    sign = "-" if stamp < 0 else ""
    seconds, nanoseconds = divmod(abs(stamp), 10**9)
    return f"{sign}{seconds}.{nanoseconds:09d}"
