"""`odom` makes up for a correction bit by bit. The pose in `map` must not wait for that."""

from test.mapping.room import BASE_FROM_CAMERA, drive_through, film_room, straight
from test.support import distance, need
from voldor_ros.geometry.lie import invert
from voldor_ros.pipeline.output import motion


def test_the_pose_in_the_map_goes_with_the_keyframes_while_odom_trails_them(monkeypatch):
    need("gtsam")
    report = motion.Motion.report

    def short_steps(self, scale_sigma):
        """As if each step had first been measured at half its length, and the keyframes then put that right."""
        if self._step is not None:
            mean = self._step.last_from_new.mean.copy()
            mean[:3, 3] /= 2
            self._step = self._step._replace(last_from_new=self._step.last_from_new._replace(mean=mean))
        return report(self, scale_sigma)

    monkeypatch.setattr(motion.Motion, "report", short_steps)
    bases = straight(0, 1.6)
    last = drive_through(film_room(bases), {"loop_closure.enabled": True})[1][-1]
    in_odom, in_map = (BASE_FROM_CAMERA @ each @ invert(BASE_FROM_CAMERA) for each in (last.pose, last.map_pose))
    assert distance(in_odom, bases[-1]) > 0.4
    assert distance(in_map, bases[-1]) < 0.05
