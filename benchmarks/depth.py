"""Depth against depth cameras and a LiDAR, VOLDOR's beside the refined; and what a refinement costs."""

import argparse
import cProfile
import logging
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import cv2
import numpy as np

from benchmarks.depth_truth import Figures, Sample, captures_of, sample, true_depths
from benchmarks.stages import costs_of
from benchmarks.systems import configured
from benchmarks.table import print_head, print_row
from test.refinement.obstacles import drive_at_a_box
from voldor_ros import Config, Odometry
from voldor_ros.config import Mode
from voldor_ros.estimate import Keyframe
from voldor_ros.messages.capture import Capture
from voldor_ros.pipeline.warmup import warm_up
from voldor_ros.refinement import confidence
from voldor_ros.results.pictures import rigidness_picture

_DARK = 0.3  # The rigidness under which a pixel counts as marked.
_FIT_PIXELS = 1200  # From each keyframe. More would be much alike.
_WORST_ERROR = 0.4  # For the fit. How far off a wrong match lies is chance.
_FIT_STEPS = 20
_PICTURES = 3  # Keyframes of each clip.
_APPROACHES = ((0.2, 0.3, 0), (0.3, 0.5, 0), (0.4, 1.0, 0), (0.3, 0.25, -10), (0.5, 0.5, -15), (0.6, 0.8, -25))


class Clip(NamedTuple):
    """A sequence, the mode in which it runs, and that in which it gives the truth."""

    name: str
    mode: Mode
    truth: Mode


CLIPS = (
    Clip("hololens", Mode.MONO, Mode.RGBD),
    Clip("kitchen", Mode.MONO, Mode.RGBD),
    Clip("kitti_raw_0013", Mode.MONO, Mode.LIDAR),
    Clip("kitti_raw_0013", Mode.STEREO, Mode.LIDAR),
)


def frames(data: Path, clip: Clip, start: int) -> Iterator[tuple[Odometry, Keyframe | None, Capture]]:
    """After each frame: the odometry, the keyframe if this frame became one, and the frame with its truth."""
    captures = captures_of(data / clip.name, clip.mode)[start:]
    odometry = Odometry(captures[0].load().rig, configured(clip.mode))
    for capture, truth in zip(captures, captures_of(data / clip.name, clip.truth)[start:], strict=True):
        estimate = capture.load().feed(odometry, capture.stamp)
        yield odometry, estimate.keyframe if estimate.revised else None, truth


def measure(data: Path, clip: Clip, start: int, pictures: Path | None) -> dict[str, list[float]]:
    """The figures of one run, for each kind of depth."""
    samples: dict[str, list[Sample]] = defaultdict(list)
    keyframes = []
    for odometry, keyframe, truth in frames(data, clip, start):
        sensor_frame = truth.load()
        if keyframe is not None:
            keyframes.append(keyframe)
            rough = keyframe.unrefined.depth
            samples["VOLDOR's"].append(sample(rough, np.nan * rough, keyframe.camera, sensor_frame))
            samples["refined"].append(sample(keyframe.depth, keyframe.sigma, keyframe.camera, sensor_frame))
        elif (current := odometry.current_depth()) is not None:
            samples["between keyframes"].append(sample(current.depth, current.sigma, current.camera, sensor_frame))
    if pictures:
        _draw(pictures / f"{clip.name}_{clip.mode}.png", keyframes)
    dark = {
        "VOLDOR's": np.mean([each.unrefined.rigidness < _DARK for each in keyframes]),
        "refined": np.mean([each.rigidness < _DARK for each in keyframes]),
    }
    figures = {}
    for kind in ("VOLDOR's", "refined", "between keyframes"):
        scaled = [each.fitted() if clip.mode is Mode.MONO else each for each in samples[kind]]
        figures[kind] = [*Figures.of(scaled), dark.get(kind, 0.0)]
    return figures


def _draw(file: Path, keyframes: list[Keyframe]) -> None:
    """Each row: the image, VOLDOR's depth, the refined one, VOLDOR's rigidness and the refined one."""
    rows = []
    for keyframe in keyframes[len(keyframes) // (_PICTURES + 1) :: len(keyframes) // (_PICTURES + 1)][:_PICTURES]:
        near, far = np.log(np.nanquantile(keyframe.depth, (0.01, 0.97)))
        row = [keyframe.image]
        for depth in (keyframe.unrefined.depth, keyframe.depth):
            nearness = np.nan_to_num(np.clip((far - np.log(depth)) / (far - near), 0, 1))
            row.append(cv2.applyColorMap(np.uint8(255 * nearness), cv2.COLORMAP_TURBO))
            row[-1][np.isnan(depth)] = 255
        row += [rigidness_picture(each) for each in (keyframe.unrefined.rigidness, keyframe.rigidness)]
        rows.append(np.hstack([np.broadcast_to(np.atleast_3d(each), row[1].shape) for each in row]))
    file.parent.mkdir(parents=True, exist_ok=True)
    cv2.imwrite(str(file), np.vstack(rows))


def accuracy(data: Path, starts: list[int], pictures: Path | None) -> None:
    """Medians over the starts."""
    titles = ["Covered", "Median error", "Gross", "Within 5 %", "Within three deviations", "Rigidness under 0.3"]
    print_head(["Clip", "Depth", *titles])
    for clip in CLIPS:
        runs = [measure(data, clip, start, pictures if start == starts[0] else None) for start in starts]
        for kind in runs[0]:
            medians = np.median([run[kind] for run in runs], axis=0)
            cells = [
                f"{100 * value:.{2 if index == 1 else 1}f} %" if value else "" for index, value in enumerate(medians)
            ]
            print_row([f"`{clip.name}` {clip.mode}", kind, *cells])


def cost(data: Path) -> None:
    """Means over one run, under the profiler."""
    print_head(["Clip", "Window update ms", "Refinement ms", "Over the window"])
    for clip in CLIPS:
        with cProfile.Profile() as profiler:
            for _, keyframe, _ in frames(data, clip, start=0):
                if keyframe is not None:
                    keyframe.refinement.maps()
        costs = costs_of(profiler)
        window, refinement = (
            each.ms / each.calls for each in (costs["window.py", "advance"], costs["deferred.py", "maps"])
        )
        print_row([f"`{clip.name}` {clip.mode}", f"{window:.1f}", f"{refinement:.1f}", f"{refinement / window:.2f}"])


def obstacle() -> None:
    """A rendered robot with a monocular camera and `camera_height` drives at a small box."""
    print_head(["Height m, speed m/s, pitch degrees", "Fewest points on the box", "Raised fraction of the floor"])
    for height, speed, pitch in _APPROACHES:
        approach = drive_at_a_box(configured(Mode.MONO), height, speed, np.radians(pitch))
        print_row([f"{height}, {speed}, {pitch}", approach.fewest_box_points, f"{approach.raised_floor:.2%}"])


def fit(data: Path) -> None:
    """Print `confidence.WEIGHTS`: a gamma regression of the errors' size on the predictors. Each clip counts alike."""
    rows = []
    for clip in (each for each in CLIPS if each.mode is Mode.MONO):
        own = np.concatenate(list(_errors_and_predictors(data, clip)))
        rows.append(np.column_stack([np.full(len(own), 1 / len(own)), own]))
    weights, errors, predictors = np.split(np.concatenate(rows), [1, 2], axis=1)
    solver = np.linalg.solve((predictors * weights).T @ predictors, (predictors * weights).T)
    fitted = solver @ np.full_like(errors, np.log(errors.mean()))
    for _ in range(_FIT_STEPS):
        fitted += solver @ (errors / np.exp(predictors @ fitted) - 1) / 2
    print("WEIGHTS =", tuple(fitted.ravel().round(3).tolist()))


def _errors_and_predictors(data: Path, clip: Clip) -> Iterator[np.ndarray]:
    """For each keyframe, rows of a pixel's relative error and its predictors."""
    with mock.patch.object(confidence, "calibrated", wraps=confidence.calibrated) as watched:
        for _, keyframe, truth in frames(data, clip, start=0):
            watched.reset_mock()
            if keyframe is None or np.isnan(keyframe.depth).all() or not watched.called:
                continue
            depth, predictors = watched.call_args.args
            positions, true = true_depths(truth.load(), keyframe.camera)
            errors = np.log(depth.inverse_depth[positions] * true)
            errors = np.abs(errors - np.median(errors[np.isfinite(keyframe.depth[positions])]))
            table = np.column_stack(
                [np.minimum(errors, _WORST_ERROR), *(predictor[positions] for predictor in predictors)]
            )
            yield table[:: len(table) // _FIT_PIXELS + 1]


def main() -> None:
    """Run and print."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder with hololens, kitchen and kitti_raw_0013")
    parts = ["accuracy", "cost", "obstacle"]
    parser.add_argument("--parts", nargs="+", choices=[*parts, "fit"], default=parts)
    parser.add_argument("--starts", nargs="+", type=int, default=[0, 1, 2], help="frames that are left out first")
    parser.add_argument("--pictures", type=Path, help="a folder for pictures of before and after")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    warm_up(Odometry, Config())
    if "accuracy" in arguments.parts:
        accuracy(arguments.data, arguments.starts, arguments.pictures)
    if "cost" in arguments.parts:
        cost(arguments.data)
    if "obstacle" in arguments.parts:
        obstacle()
    if "fit" in arguments.parts:
        fit(arguments.data)


if __name__ == "__main__":
    main()
