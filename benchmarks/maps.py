"""Maps of real clips: how soon and how well a later run is localised, and that it never is in another place's."""

import argparse
import multiprocessing
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.table import print_head, print_row
from benchmarks.visits import Visit, visit
from voldor_ros.config import Mode
from voldor_ros.geometry.lie import invert, scaled
from voldor_ros.results.metrics.evaluation import align

_PLACES = {  # Clips of one room share its name.
    "kitchen": ("kitchen", Mode.RGBD),
    "hololens": ("flat", Mode.RGBD),
    "tum_fr1_xyz": ("office", Mode.RGBD),
    "tum_fr1_rpy": ("office", Mode.RGBD),
    "tiles": ("tiles", Mode.RGBD),
    "tsukuba": ("tsukuba", Mode.MONO),
    "euroc_mh01": ("hall", Mode.STEREO),
    "euroc_mh01_imu": ("hall", Mode.STEREO),
    "room_imu": ("room", Mode.MONO),
}


class Localised(NamedTuple):
    """One run in a map."""

    frames: int
    rows: np.ndarray
    """Those that were localised."""
    positions: np.ndarray
    truth: np.ndarray


def make_map(wanted: Visit) -> np.ndarray:
    """truth_from_map, from the mapping run alone: a similarity, whose scale is 1 for a map in metres."""
    run = visit(wanted)
    covered = np.isfinite(run.truth[:, 0, 0])
    if not covered.any():
        return np.eye(4)
    poses = run.refined[covered]
    aligned, scale = align(poses, run.truth[covered], fit_scale=not run.estimates[-1].metric)
    return aligned[0] @ invert(scaled(poses[0], scale)) @ np.diag([scale, scale, scale, 1.0])


def localise(wanted: Visit) -> Localised:
    """The poses as they were given at the time."""
    run = visit(wanted)
    rows = np.flatnonzero([each.localised for each in run.estimates])
    positions = np.array([each.map_pose[:, 3] for each in run.estimates])
    return Localised(len(run.estimates), rows, positions[rows], run.truth[rows, :3, 3])


def _saving(wanted: Visit, file: Path) -> Visit:
    return wanted._replace(settings=(f"map.save={file}",))


def _loading(wanted: Visit, file: Path) -> Visit:
    return wanted._replace(settings=(f"map.load={file}",))


def _trials(clips: Path) -> dict[str, tuple[Visit, dict[str, list[Visit]]]]:
    """For each map, the runs in it."""
    kitchen = Visit(clips / "kitchen", Mode.RGBD, slice(130))
    rest = [kitchen._replace(frames=slice(start, None)) for start in (130, 140, 150)]
    flat = Visit(clips / "hololens", Mode.RGBD, slice(0, None, 2))
    odd = [flat._replace(frames=slice(start, None, 2)) for start in (1, 37, 73, 109, 145)]
    office = Visit(clips / "tum_fr1_xyz", Mode.RGBD)

    def mono(visits: list[Visit], zoom: float = 1.0) -> list[Visit]:
        return [each._replace(mode=Mode.MONO, zoom=zoom) for each in visits]

    return {
        "`kitchen`, first 13 s": (
            kitchen,
            {"the rest, RGB-D": rest, "mono": mono(rest), "mono, 3/4 size": mono(rest, 0.75)},
        ),
        "the same in mono": (kitchen._replace(mode=Mode.MONO), {"the rest, RGB-D": rest}),
        "`hololens`, even frames": (
            flat,
            {"odd ones, RGB-D": odd, "mono": mono(odd), "mono, half size": mono(odd, 0.5)},
        ),
        "`tum_fr1_xyz`": (office, {"`tum_fr1_rpy`, RGB-D": [Visit(clips / "tum_fr1_rpy", Mode.RGBD)]}),
    }


def _cells(runs: list[Localised], truth_from_map: np.ndarray) -> list[str]:
    errors = np.concatenate(
        [np.linalg.norm((run.positions @ truth_from_map.T)[:, :3] - run.truth, axis=1) for run in runs]
    )
    return [
        ", ".join(str(run.rows[0] + 1) if len(run.rows) else "never" for run in runs),
        f"{len(errors)} of {sum(run.frames for run in runs)}",
        f"{np.median(errors):.3f}, {errors.max():.3f}" if len(errors) else "",
    ]


def main() -> None:
    """Run and print."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clips", type=Path, help=f"a folder with {', '.join(_PLACES)}")
    clips = parser.parse_args().clips
    with tempfile.TemporaryDirectory() as name, multiprocessing.get_context("spawn").Pool(2) as pool:
        folder = Path(name)
        print_head(["Map", "Run", "Localised at its frame", "Frames localised", "Error, m: median, most"])
        for title, (mapping, rows) in _trials(clips).items():
            truth_from_map = pool.apply(make_map, [_saving(mapping, folder / "a.map")])
            for row, visits in rows.items():
                runs = pool.map(localise, [_loading(each, folder / "a.map") for each in visits], chunksize=1)
                print_row([title, row, *_cells(runs, truth_from_map)])

        whole = {clip: Visit(clips / clip, mode) for clip, (_, mode) in _PLACES.items()}
        pool.map(make_map, [_saving(each, folder / clip) for clip, each in whole.items()], chunksize=1)
        pairs = [(one, other) for one in _PLACES for other in _PLACES if _PLACES[one][0] != _PLACES[other][0]]
        runs = pool.map(localise, [_loading(whole[one], folder / other) for one, other in pairs], chunksize=1)
        print_head(["Clips in another place's map", "Frames", "Localised"])
        print_row([len(pairs), sum(run.frames for run in runs), sum(len(run.rows) for run in runs)])


if __name__ == "__main__":
    main()
