"""How the node is doing, for /diagnostics and the log."""

import logging
import math
import time
from collections import deque
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from diagnostic_msgs.msg import DiagnosticStatus, KeyValue

from voldor_ros.calibration.from_settings import has_own_rig
from voldor_ros.config import Config
from voldor_ros.estimate import CameraState, Estimate, TrackingState
from voldor_ros.estimator.calibration.result import Parameter
from voldor_ros.flow.backend import Backend
from voldor_ros.mapping.places.localization import NOT_LOCALISED
from voldor_ros.messages.assembler import Assembler
from voldor_ros.messages.roles import INFOS, Role, roles_in
from voldor_ros.pipeline.source_of_scale import ARBITRARY_NOTICE
from voldor_ros.ros.subscriptions import Input
from voldor_ros.runtime.text_enum import TextEnum

_SILENCE = 2.5  # Seconds after which an input is reported: over two periods of a camera at 1 Hz.
_RECENT = 3.0  # Seconds over which rates are taken, and for which a trouble is shown.
_HISTORY = 3000  # Frames whose times are kept: thirty of them lie beyond the 99th percentile.

logger = logging.getLogger(__name__)


class Count(TextEnum):
    """What is counted, by its key in /diagnostics."""

    RECEIVED = "frames_received"
    PROCESSED = "frames_processed"
    DROPPED = "frames_dropped"
    LATE = "frames_late"
    REJECTED = "frames_rejected"
    FAILURES = "failures"
    DOUBTFUL = "frames_doubtful"
    LOOPS = "loops"


class Idle(TextEnum):
    """The node's states beside the odometry's own."""

    WAITING = "waiting"
    PAUSED = "paused"


class _Answer(NamedTuple):
    moment: float
    latency: float


class _Trouble(NamedTuple):
    moment: float
    level: bytes
    text: str


class Status:
    """Counts and reports. Each count is written by one thread only."""

    def __init__(self, config: Config, backend: Backend) -> None:
        self._config = config
        self._backend = backend
        self.counts = dict.fromkeys(Count, 0)
        self.is_paused = False
        self.busy_since: float | None = None
        self.calibration: Mapping[str, Parameter] = {}
        self._arrivals: deque[float] = deque(maxlen=_HISTORY)
        self._answers: deque[_Answer] = deque(maxlen=_HISTORY)
        self._last: Estimate | None = None
        self._trouble = _Trouble(-math.inf, DiagnosticStatus.OK, "")
        self._started = time.monotonic()
        self._paired_at = self._started
        self._reported_pairs = 0
        self._reported_drops = 0

    def received(self) -> None:
        """An image has come."""
        self.counts[Count.RECEIVED] += 1
        self._arrivals.append(time.monotonic())

    def answered(self, estimate: Estimate, arrival: float) -> None:
        """A frame's odometry has gone out."""
        now = time.monotonic()
        was_lost = self._last is not None and self._last.state == TrackingState.LOST
        is_lost = estimate.state == TrackingState.LOST
        self.counts[Count.PROCESSED] += 1
        self.counts[Count.DOUBTFUL] += bool(estimate.doubt)
        if estimate.loop is not None:
            self.counts[Count.LOOPS] += 1
        self._answers.append(_Answer(now, latency=now - arrival))
        self._last = estimate
        if is_lost and not was_lost:
            logger.warning("tracking is lost: the pose is held until the camera sees texture again")
        elif was_lost and not is_lost:
            logger.info("tracking again")

    def trouble(self, count: Count, text: str, is_error: bool = False) -> None:
        """Count and log something that went wrong with a frame."""
        self.counts[count] += 1
        self._trouble = _Trouble(time.monotonic(), DiagnosticStatus.ERROR if is_error else DiagnosticStatus.WARN, text)
        logger.log(logging.ERROR if is_error else logging.WARNING, "%s", text)

    def of_extra_cameras(self, inputs: Mapping[str, Input], assembler: Assembler) -> list[str]:
        """What keeps the images on these inputs, by their names, from the odometry."""
        now = time.monotonic()
        problems = []
        for name, each in () if self.is_paused else inputs.items():
            if silence := self._silence(now, each):
                problems.append(silence)
            elif problem := assembler.sensor_frames.extra_cameras.problems.get(name):
                problems.append(f"the extra camera {name} is left out: {problem}")
            else:
                problems += filter(None, [assembler.extra_pairing.why_unpaired(name, assembler.topics[Role.IMAGE])])
        return problems

    def report(
        self, name: str, inputs: Mapping[Role, Input], assembler: Assembler, other_problems: list[str]
    ) -> DiagnosticStatus:
        """The present state. Logs what only the passing of time shows."""
        now = time.monotonic()
        problems = [] if self.is_paused else self._problems(now, inputs, assembler)
        problems += other_problems
        for text in problems:
            logger.warning("%s", text)
        if self._last is not None and not self.is_paused:  # The odometry has logged these itself.
            problems += [f"in doubt: {self._last.doubt}"] if self._last.doubt else []
            problems += [self._last.fault] if self._last.fault else []
            problems += ["a camera is blind"] * (CameraState.BLIND in self._last.camera_states)
            problems += [NOT_LOCALISED] if self._config.map.load and not self._last.localised else []
        state = self._state()
        is_well = not problems and state not in (TrackingState.LOST, Idle.WAITING)
        level = DiagnosticStatus.OK if is_well else DiagnosticStatus.WARN
        trouble = self._trouble
        if now - trouble.moment < _RECENT:
            level = max(level, trouble.level)
            problems.insert(0, trouble.text)
        values = {"state": state, "mode": assembler.mode} | self._values(now)
        return DiagnosticStatus(
            level=level,
            name=name,
            message="; ".join([state, *problems]),
            hardware_id=inputs[Role.IMAGE].topic,
            values=[KeyValue(key=str(key), value=str(value)) for key, value in values.items()],
        )

    def _state(self) -> Idle | TrackingState:
        if self.is_paused:
            return Idle.PAUSED
        return Idle.WAITING if self._last is None else TrackingState(self._last.state)

    def _values(self, now: float) -> dict[str, Any]:
        last = self._last
        answers = list(self._answers)  # The tracker's thread goes on adding to them.
        latencies = [answer.latency for answer in answers]
        recent_latencies = [answer.latency for answer in answers if now - answer.moment < _RECENT]
        recent_arrivals = [moment for moment in self._arrivals if now - moment < _RECENT]
        scale = ""
        if last is not None:
            scale = "metres" if last.metric else ARBITRARY_NOTICE
        return {
            "input_rate_hz": f"{len(recent_arrivals) / _RECENT:.1f}",
            "output_rate_hz": f"{len(recent_latencies) / _RECENT:.1f}",
            "latency_ms": f"{1e3 * np.median(recent_latencies or 0):.1f}",
            "latency_p99_ms": f"{1e3 * np.quantile(latencies or 0, 0.99):.1f}",
            **{count.value: number for count, number in self.counts.items()},
            "scale_source": last.scale_source if last else "",
            "scale": scale,
            "doubt": last.doubt if last else "",
            "fault": last.fault if last else "",
            "cameras": " ".join(last.camera_states) if last else "",
            "placed_by": last.placed_by if last else "",
            "imu_time_offset_ms": "" if last is None or last.time_offset is None else f"{1e3 * last.time_offset:+.1f}",
            "flow_backend": self._backend.method,
            "flow_engine": self._backend.engine or "",
            "flow_fallback": self._backend.fallback_reason,
            "registration": "on" if self._config.lidar.register else "off",
            "registered_scans": last.registered_scans if last else 0,
            "loop_closure": "on" if self._config.remembers_places else "off",
            "localised": ("yes" if last and last.localised else "no") if self._config.map.load else "",
            **{f"calibration.{name}": parameter for name, parameter in self.calibration.items()},
        }

    def _problems(self, now: float, inputs: Mapping[Role, Input], assembler: Assembler) -> list[str]:
        problems = self._silences(now, inputs, assembler)
        if assembler.pairs != self._reported_pairs or now - inputs[Role.IMAGE].heard > _SILENCE:
            self._reported_pairs = assembler.pairs
            self._paired_at = now
        partner = assembler.partner
        if partner and not problems and now - self._paired_at > _SILENCE:
            problems += filter(
                None, [assembler.synchroniser.why_unpaired(inputs[Role.IMAGE].topic, inputs[partner].topic)]
            )
        for role, trial in assembler.trials.items():
            if trial.problem and now - inputs[role].heard < _SILENCE:
                problems.append(f"{inputs[role].topic} has appeared, but is not used: {trial.problem}")
        drops = self.counts[Count.DROPPED] - self._reported_drops
        self._reported_drops += drops
        if drops > 1:
            problems.append(f"dropped {drops} frames in the last second: the camera is faster than the node")
        busy_since = self.busy_since
        if busy_since is not None and now - busy_since > _SILENCE:
            problems.append(f"one frame has taken {now - busy_since:.0f} s so far: is the processor overloaded?")
        return problems

    def _silences(self, now: float, inputs: Mapping[Role, Input], assembler: Assembler) -> list[str]:
        problems: list[str] = []
        for role in roles_in(assembler.mode):
            each = inputs[role]
            if role is Role.DEPTH_INFO or (role is Role.RIGHT and assembler.is_stereo_image):
                continue
            if role in INFOS and (has_own_rig(self._config) or each.heard > 0):  # One camera_info is enough.
                continue
            problems += filter(None, [self._silence(now, each)])
        return problems

    def _silence(self, now: float, each: Input) -> str:
        silence = now - max(each.heard, self._started)
        hint = each.hint or "it has a publisher, which sends nothing"
        return f"no message on {each.topic} for {silence:.0f} s: {hint}" if silence > _SILENCE else ""
