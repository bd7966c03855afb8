"""How the node is doing, for /diagnostics and the log."""

import logging
import math
import time
from collections import Counter, deque
from collections.abc import Mapping

import numpy as np
from diagnostic_msgs.msg import DiagnosticStatus, KeyValue

from voldor_ros.config import Config
from voldor_ros.estimate import LOST, Estimate
from voldor_ros.messages.assembler import PARTNERS, Assembler
from voldor_ros.pipeline.source_of_scale import ARBITRARY
from voldor_ros.ros.subscriptions import Input

_SILENCE = 2.5  # Seconds after which an input is reported.
_RECENT = 3.0  # Seconds over which rates are taken, and for which a trouble is shown.
_COUNTS = (
    "frames_received",
    "frames_processed",
    "frames_dropped",
    "frames_late",
    "frames_rejected",
    "failures",
    "loops",
)

logger = logging.getLogger(__name__)


class Status:
    """Each count is written by one thread only."""

    def __init__(self, config: Config, flow_backend: str, flow_fallback: str) -> None:
        self._config, self._flow = config, {"flow_backend": flow_backend, "flow_fallback": flow_fallback}
        self.counts: Counter[str] = Counter(dict.fromkeys(_COUNTS, 0))
        self.is_paused = False
        self.busy_since: float | None = None
        self._arrivals: deque[float] = deque(maxlen=1000)
        self._answers: deque[tuple[float, float]] = deque(maxlen=1000)
        self._last: Estimate | None = None
        self._trouble = -math.inf, DiagnosticStatus.OK, ""
        self._started = self._paired = time.monotonic()
        self._pairs = self._drops = 0

    def received(self) -> None:
        """An image has come."""
        self.counts["frames_received"] += 1
        self._arrivals.append(time.monotonic())

    def answered(self, estimate: Estimate, arrival: float) -> None:
        """Its odometry has gone out."""
        now, was_lost = time.monotonic(), self._last is not None and self._last.state == LOST
        self.counts["frames_processed"] += 1
        self.counts["loops"] += estimate.loop is not None
        self._answers.append((now, now - arrival))
        self._last = estimate
        if estimate.state == LOST and not was_lost:
            logger.warning("tracking is lost: the pose is held until the camera sees texture again")
        elif was_lost and estimate.state != LOST:
            logger.info("tracking again")

    def trouble(self, count: str, text: str, is_error: bool = False) -> None:
        """Count and log something that went wrong with a frame."""
        self.counts[count] += 1
        self._trouble = time.monotonic(), DiagnosticStatus.ERROR if is_error else DiagnosticStatus.WARN, text
        logger.log(logging.ERROR if is_error else logging.WARNING, "%s", text)

    def report(self, name: str, inputs: Mapping[str, Input], assembler: Assembler) -> DiagnosticStatus:
        """The present state. Logs what only the passing of time shows."""
        now, last = time.monotonic(), self._last
        problems = [] if self.is_paused else self._watch(now, inputs, assembler)
        for text in problems:
            logger.warning("%s", text)
        state = "paused" if self.is_paused else last.state if last else "waiting"
        level = DiagnosticStatus.WARN if problems or state in (LOST, "waiting") else DiagnosticStatus.OK
        if now - self._trouble[0] < _RECENT:
            level, problems = max(level, self._trouble[1]), [self._trouble[2], *problems]
        latencies = [latency for moment, latency in list(self._answers) if now - moment < _RECENT]
        values = {
            "state": state,
            "mode": assembler.mode,
            "input_rate_hz": f"{sum(now - moment < _RECENT for moment in self._arrivals) / _RECENT:.1f}",
            "output_rate_hz": f"{len(latencies) / _RECENT:.1f}",
            "latency_ms": f"{1e3 * np.median(latencies or 0):.1f}",
            "latency_p99_ms": f"{1e3 * np.quantile([each for _, each in list(self._answers)] or 0, 0.99):.1f}",
            **self.counts,
            "scale_source": last.scale_source if last else "",
            "scale": "" if last is None else "metres" if last.metric else ARBITRARY,
            **self._flow,
            "registration": "on" if self._config.lidar.register else "off",
            "registered_scans": last.registered_scans if last else 0,
            "loop_closure": "on" if self._config.loop_closure.enabled else "off",
        }
        listed = [KeyValue(key=key, value=str(value)) for key, value in values.items()]
        message = "; ".join([state, *problems])
        return DiagnosticStatus(
            level=level, name=name, message=message, hardware_id=inputs["image"].topic, values=listed
        )

    def _watch(self, now: float, inputs: Mapping[str, Input], assembler: Assembler) -> list[str]:
        partner, problems = PARTNERS.get(assembler.mode), []
        infos = [] if self._config.calibration else ["info", "right_info"] if partner == "right" else ["info"]
        for role in ["image", *infos, *([partner] if partner else [])]:
            each = inputs[role]
            silence = now - max(each.heard, self._started)
            if silence > _SILENCE and not (role in infos and each.heard > 0):
                hint = each.hint or "it has a publisher, which sends nothing"
                problems.append(f"no message on {each.topic} for {silence:.0f} s: {hint}")
        offset = assembler.synchroniser.offset
        if assembler.pairs != self._pairs or now - inputs["image"].heard > _SILENCE:
            self._pairs, self._paired = assembler.pairs, now
        if partner and offset is not None and not problems and now - self._paired > _SILENCE:
            problems.append(
                f"the stamps do not pair up: those of {inputs[partner].topic} have an offset of {1e3 * offset:+.0f} ms "
                f"from {inputs['image'].topic}, and the limit is {1e3 * assembler.synchroniser.limit:.0f} ms. "
                "Synchronise the sensors, or raise max_offset"
            )
        drops, self._drops = self.counts["frames_dropped"] - self._drops, self.counts["frames_dropped"]
        if drops > 1:
            problems.append(f"dropped {drops} frames in the last second: the camera is faster than the node")
        busy_since = self.busy_since
        if busy_since is not None and now - busy_since > _SILENCE:
            problems.append(f"one frame has taken {now - busy_since:.0f} s so far: is the processor overloaded?")
        return problems
