"""Loop closure on every clip: its recall and its false loops against the true poses, and the refined ATE."""

import argparse
import multiprocessing
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.robustness import find_cases
from benchmarks.table import print_head, print_row
from benchmarks.visits import Visit, Visited, visit
from voldor_ros.geometry.lie import invert, scaled
from voldor_ros.mapping.places.place import pose_distances
from voldor_ros.results.metrics.evaluation import trajectory_errors

_STARTS = (0, 1, 2)
_AWAY = 5.0  # Seconds between two frames, for the later one to be a revisit.
_REVISIT = 0.6  # The normalized pose distance between their true poses, in scene depths plus radians, at most.
_IN_TIME = 1.0  # Seconds from a revisit within which a loop recalls it.
_WRONG = 0.25  # The normalized pose distance by which a loop's relative pose must be wrong, for it to be false.


class Outcome(NamedTuple):
    """Of one run."""

    loops: list[float]
    """Their seconds from the clip's start."""
    false_loops: int
    revisits: int
    recalled: int
    ate_without: float
    ate_with: float
    is_odom_same: bool


def _errors(run: Visited) -> dict[str, float]:
    covered = np.isfinite(run.truth[:, 0, 0])
    return trajectory_errors(run.refined[covered], run.truth[covered], fit_scale=not run.estimates[-1].metric)


def run(wanted: Visit) -> Outcome:
    """Without loop closure and with it."""
    without = visit(wanted)
    closed = visit(wanted._replace(settings=("loop_closure.enabled=true",)))
    truth = closed.truth
    errors = _errors(closed)
    depths = [np.nanmedian(each.keyframe.unrefined.depth) for each in closed.estimates if each.keyframe]
    depth = errors["scale"] * float(np.nanmedian(depths))
    times = np.array([each.stamp for each in closed.estimates]) - closed.estimates[0].stamp
    loops = [each.loop for each in closed.estimates if each.loop]
    false_loops = 0
    for old, new in loops:
        found = scaled(invert(closed.refined[old]) @ closed.refined[new], errors["scale"])
        false_loops += bool(pose_distances(found, invert(truth[old]) @ truth[new], depth) > _WRONG)
    is_same_view = pose_distances(truth[:, None], truth[None], depth) < _REVISIT
    revisits = times[(is_same_view & (times[:, None] - times > _AWAY)).any(axis=1)]
    loop_times = times[[new for _, new in loops]]
    return Outcome(
        loops=loop_times.tolist(),
        false_loops=false_loops,
        revisits=len(revisits),
        recalled=int((np.abs(revisits[:, None] - loop_times) <= _IN_TIME).any(axis=1).sum()),
        ate_without=_errors(without)["ate_m"],
        ate_with=errors["ate_m"],
        is_odom_same=all(
            np.array_equal(first.pose, second.pose)
            for first, second in zip(without.estimates, closed.estimates, strict=True)
        ),
    )


def main() -> None:
    """Run and print."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clips", type=Path, nargs="+", help="recordings with ground truth")
    print_head(["Clip", "Loops", "False", "Recall", "Refined ATE, m: without, with", "Same `odom`", "Loops at, s"])
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        cases = find_cases(parser.parse_args().clips, strides=[1], settings=())
        results = pool.imap(run, [Visit(Path(c.path), c.mode, slice(start, None)) for c in cases for start in _STARTS])
        for case in cases:
            outcomes = [next(results) for _ in _STARTS]
            revisits = sum(each.revisits for each in outcomes)
            ates = np.median([(each.ate_without, each.ate_with) for each in outcomes], axis=0)
            print_row(
                [
                    case,
                    sum(len(each.loops) for each in outcomes),
                    sum(each.false_loops for each in outcomes),
                    f"{sum(each.recalled for each in outcomes) / revisits:.0%} of {revisits}" if revisits else "",
                    f"{ates[0]:.4f}, {ates[1]:.4f}",
                    "yes" if all(each.is_odom_same for each in outcomes) else "NO",
                    " ".join(f"{each:.1f}" for each in outcomes[0].loops),
                ]
            )


if __name__ == "__main__":
    main()
