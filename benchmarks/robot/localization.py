"""A second drive through each flat that `benchmarks.robot.grids` has mapped in RGB-D. Prints Markdown.

It is in the other light, goes either way round, and starts from an initial pose that is 0.3 m and 10 degrees off.
"""

import math
import multiprocessing
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.robot.drive import drive_through, true_base_poses
from benchmarks.robot.grids import SETUPS, map_file, parser_for
from benchmarks.robot.record import recorded
from benchmarks.robot.scenario import REVISITS, named
from benchmarks.robot.trial import Setup
from benchmarks.table import print_head, print_row
from voldor_ros.config import Mode
from voldor_ros.geometry.lie import invert, to_roll_pitch_yaw

_SETUPS = {
    str(setup): setup
    for setup in (SETUPS["rgbd"], SETUPS["mono"], Setup(Mode.RGBD), Setup(Mode.MONO, settings=("camera_height=0.3",)))
}
_OFF = (0.3, math.radians(10))  # Metres and radians.
_SETTLED = 5.0  # Seconds.
_WRONG = (0.3, 3.0)  # Metres and standard deviations, beyond both of which a pose is wrong.


class Revisit(NamedTuple):
    """What is run."""

    drive: Path
    mapped: Path
    """The drive that the map is from."""
    map_file: Path
    setup: Setup
    paths: Path | None


def _run(revisit: Revisit) -> list[object]:
    map_from_plan = invert(true_base_poses(revisit.mapped)[0])
    start = map_from_plan @ true_base_poses(revisit.drive)[0]
    random = np.random.default_rng(named(revisit.drive.name).seed)
    direction = random.uniform(0, math.tau)
    x, y = start[:2, 3] + _OFF[0] * np.array([math.cos(direction), math.sin(direction)])
    yaw = to_roll_pitch_yaw(start)[2] + random.choice([-1, 1]) * _OFF[1]
    rows = []
    settings = f"map.load={revisit.map_file}", f"map.initial_pose={x} {y} {yaw}"
    for odometry, each, _ in drive_through(revisit.drive, revisit.setup, *settings):
        to_map = odometry.upright_from_map
        position = (to_map @ each.map_pose @ odometry.camera_from_base)[:2, 3]
        sigma = math.nan
        if each.map_covariance is not None:
            sigma = np.linalg.eigvalsh(to_map[:2, :3] @ each.map_covariance[:3, :3] @ to_map[:2, :3].T)[-1] ** 0.5
        rows.append((each.stamp, *position, sigma))
    odometry.close()
    stamps, *_, sigmas = table = np.transpose(rows)
    errors = np.linalg.norm(table[1:3].T - (map_from_plan @ true_base_poses(revisit.drive, stamps))[:, :2, 3], axis=1)
    if revisit.paths:
        np.savez(revisit.paths / f"{revisit.drive.name}-{revisit.setup}", errors=errors, sigmas=sigmas)
    is_localised = np.isfinite(sigmas)
    settled = errors[is_localised & (stamps - stamps[0] >= _SETTLED)]
    return [
        f"{revisit.setup}, {revisit.drive.name}",
        int(is_localised.argmax()),
        f"{100 * is_localised.mean():.1f}",
        f"{np.median(settled):.3f} ({settled.max():.3f})" if len(settled) else "",
        f"{np.nanmedian(sigmas):.2f} ({np.nanmax(sigmas):.2f})",
        np.count_nonzero((errors > _WRONG[0]) & (errors > _WRONG[1] * sigmas)),
    ]


def main() -> None:
    """Record the drives that are missing, run, and print."""
    parser = parser_for(__doc__)
    parser.add_argument("--setups", nargs="+", choices=_SETUPS, default=list(_SETUPS))
    parser.add_argument("--ways", nargs="+", choices=REVISITS, default=REVISITS)
    parser.add_argument("--paths", type=Path, help="a folder that gets each frame's error and deviation")
    arguments = parser.parse_args()
    names = [f"{seed}-{way}" for seed in arguments.seeds for way in arguments.ways]
    revisits = []
    for setup in arguments.setups:
        for drive in recorded(arguments.clips, arguments.drives, names):
            mapped = drive.with_name(drive.name.partition("-")[0])
            file = map_file(arguments.maps, mapped, SETUPS["rgbd"])
            revisits.append(Revisit(drive, mapped, file, _SETUPS[setup], arguments.paths))
    titles = ["First localised frame", "Frames localised, %", "Error after 5 s, m", "Deviation, m", "Wrong frames"]
    print_head(["Median (worst)", *titles])
    with multiprocessing.get_context("spawn").Pool() as pool:
        for cells in pool.imap(_run, revisits):
            print_row(cells)


if __name__ == "__main__":
    main()
