"""The model of `voldor run --colmap` beside COLMAP's own reconstruction, both read by pycolmap. Prints Markdown."""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import cv2
import numpy as np
import pycolmap

from benchmarks.table import print_head, print_row
from voldor_ros.geometry.lie import invert
from voldor_ros.recordings.interface import Options
from voldor_ros.recordings.recognise import open_recording
from voldor_ros.results.metrics.evaluation import trajectory_errors


def _ours(clip: Path, folder: Path, preset: str) -> tuple[pycolmap.Reconstruction, float]:
    """With the seconds that the whole command takes."""
    command = [sys.executable, "-m", "voldor_ros", "run", clip, "--mode", "mono", "--params", preset, "--colmap"]
    started = time.perf_counter()
    subprocess.run([*command, "--output", folder], check=True, capture_output=True)
    return pycolmap.Reconstruction(folder / "colmap/sparse/0"), time.perf_counter() - started


def _theirs(clip: Path, folder: Path) -> tuple[pycolmap.Reconstruction, float]:
    """At its defaults for a video, on the processor. It starts from the same calibration, and refines it too."""
    images, database = folder / "images", folder / "database.db"
    images.mkdir(parents=True)
    for index, capture in enumerate(open_recording(clip, Options()).captures):
        sensor_frame = capture.load()
        cv2.imwrite(str(images / f"{index:06d}.png"), sensor_frame.image)
    camera = sensor_frame.rig.camera
    lens = f"{camera.focal},{camera.cx + 0.5},{camera.cy + 0.5},{(*camera.distortion, 0.0)[0]}"
    reader = pycolmap.ImageReaderOptions(camera_model="SIMPLE_RADIAL", camera_params=lens)
    started = time.perf_counter()
    pycolmap.extract_features(database, images, camera_mode=pycolmap.CameraMode.SINGLE, reader_options=reader)
    pycolmap.match_sequential(database)
    models = pycolmap.incremental_mapping(database, images, folder)
    return max(models.values(), key=lambda each: each.num_reg_images()), time.perf_counter() - started


def _poses(model: pycolmap.Reconstruction) -> dict[int, np.ndarray]:
    """world_from_camera by frame."""
    return {
        int(Path(image.name).stem): invert(np.vstack([image.cam_from_world().matrix(), (0.0, 0.0, 0.0, 1.0)]))
        for image in model.images.values()
        if image.has_pose
    }


def _ate(clip: Path, poses: dict[int, np.ndarray], frames: list[int]) -> float:
    recording = open_recording(clip, Options())
    assert recording.truth is not None
    covered, truth = recording.truth.at(np.array([capture.stamp / 1e9 for capture in recording.captures])[frames])
    return trajectory_errors(np.array([poses[frame] for frame in frames])[covered], truth, fit_scale=True)["ate_m"]


def main() -> None:
    """Run and print."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clip", type=Path, help="a recording with ground truth")
    clip = parser.parse_args().clip
    pycolmap.logging.minloglevel = 2
    with tempfile.TemporaryDirectory() as scratch:
        _ours(clip, Path(scratch, "first"), "default")  # It compiles the kernels, and exports RAFT.
        models = {f"`{preset}`": _ours(clip, Path(scratch, preset), preset) for preset in ("default", "accurate")}
        models["COLMAP"] = _theirs(clip, Path(scratch, "colmap"))
    theirs = _poses(models["COLMAP"][0])
    titles = [
        "Images",
        "Points",
        "Reprojection error, px",
        "ATE m",
        "COLMAP's on those images",
        "Focal length",
        "Seconds",
    ]
    print_head([f"`{clip.name}`", *titles])
    for name, (model, seconds) in models.items():
        model.update_point_3d_errors()
        poses = _poses(model)
        ates = (f"{_ate(clip, each, sorted(poses.keys() & theirs.keys())):.2g}" for each in (poses, theirs))
        sizes = len(poses), model.num_points3D(), f"{model.compute_mean_reprojection_error():.2f}"
        print_row([name, *sizes, *ates, f"{model.cameras[1].mean_focal_length():.1f}", f"{seconds:.0f}"])


if __name__ == "__main__":
    main()
