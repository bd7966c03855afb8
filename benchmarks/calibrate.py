"""`voldor calibrate` on clips whose calibration it does not see, from several starts."""

import argparse
import contextlib
import io
import re
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.table import print_head, print_row, ranged
from voldor_ros import Config
from voldor_ros.calibration.formats.recognise import read_calibration
from voldor_ros.cli.main import main as voldor
from voldor_ros.recordings.interface import Options
from voldor_ros.recordings.recognise import open_recording

_CLIPS = (
    *("kitti_09", "hololens", "tsukuba", "kitchen", "tum_fr1_xyz", "tum_fr1_rpy", "euroc_mh01_imu"),
    *("kitti_06", "kitti_raw_0013", "dashcam"),
)
_STARTS = (0.0, 0.4, 0.8)  # Seconds.


def attempt(clip: Path, start: float) -> tuple[float, float] | None:
    """The focal length that is found, and its stated deviation in per cent; None if it refuses."""
    images_alone = ["--set", "imu.enabled=false"]  # With an IMU, the clip's own lens would be kept if it fits.
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder) / "camera.yaml"
        with contextlib.redirect_stdout(io.StringIO()):
            if voldor(["calibrate", str(clip), "--output", str(output), "--start", str(start), *images_alone]):
                return None
        sigma = re.findall(r"give or take ([\d.]+)%", output.read_text())[0]
        return read_calibration(output).camera.focal, float(sigma)


def main() -> None:
    """Run and print."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder of sequences")
    parser.add_argument("--clips", nargs="+", default=_CLIPS)
    arguments = parser.parse_args()
    print_head(["Clip", "Focal length's error %: median (least to most)", "Stated deviation %", "Refused"])
    for name in arguments.clips:
        recording = open_recording(arguments.data / name, Options(Config(mode="mono")))
        true_focal = next(iter(recording.captures)).load().rig.camera.focal
        found = np.array([each for start in _STARTS if (each := attempt(arguments.data / name, start))])
        cells = ["", ""]
        if len(found):
            errors = 100 * (found[:, 0] / true_focal - 1)
            cells = [ranged(errors.tolist(), "+.1f"), np.median(found[:, 1])]
        print_row([f"`{name}`", *cells, f"{len(_STARTS) - len(found)} of {len(_STARTS)}"])


if __name__ == "__main__":
    main()
