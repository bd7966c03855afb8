"""The executable `voldor_node`."""

import contextlib
import ctypes
import gc
import logging
import os
import sys
import threading
from typing import Any

from voldor_ros.errors import SettingError, VoldorError, libraries_named, one_line
from voldor_ros.ros import require_ros
from voldor_ros.runtime.stop_signals import hear_stop_signals

_SWITCH_INTERVAL = 2e-4  # Seconds that a keyframe may keep the interpreter from the tracker. Python's own is 5 ms.
_M_ARENA_MAX = -8  # As in malloc.h.
_STOP_PERIOD = 0.2  # Seconds between two looks for Ctrl-C.


def _make_executor() -> Any:
    """The events executor if there is one. The classic one spends as long on its wait set as tracking takes."""
    try:
        from rclpy.experimental import EventsExecutor

        return EventsExecutor()
    except ImportError:
        from rclpy.executors import SingleThreadedExecutor

        return SingleThreadedExecutor()


def _keep_one_heap() -> None:
    """Limit glibc to one heap. It would give each thread its own, and each would stay as large as it ever was."""
    with contextlib.suppress(AttributeError):  # Another C library.
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)


def main() -> int:
    """Runs until Ctrl-C, SIGTERM or SIGHUP, none of which is an error."""
    _keep_one_heap()
    stop = threading.Event()
    ready = threading.Event()

    def request_stop(_: int) -> None:
        stop.set()
        if not ready.is_set():  # An exception could be swallowed by the compiler; nothing needs saving yet.
            os._exit(0)

    hear_stop_signals(request_stop)
    try:
        require_ros()
        import rclpy
        from rclpy.signals import SignalHandlerOptions

        with libraries_named():
            from voldor_ros.ros.node import VoldorNode

        try:
            rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
        except Exception as error:  # rclpy has its own kinds, for arguments and parameter files that it cannot parse.
            raise SettingError(f"ROS rejects the arguments: {one_line(error)}") from error
        node = VoldorNode()
    except (VoldorError, ModuleNotFoundError) as error:
        return _fail(error)
    executor = _make_executor()
    ready.set()
    executor.add_node(node)
    sys.setswitchinterval(_SWITCH_INTERVAL)
    gc.freeze()  # A full collection over the compiler's objects would hold up a frame.
    try:
        with contextlib.closing(node):
            _spin(executor, stop)
    except VoldorError as error:
        return _fail(error)
    finally:
        node.destroy_node()
        rclpy.shutdown()
    return 0


def _spin(executor: Any, stop: threading.Event) -> None:
    while not stop.is_set():
        try:
            executor.spin_once(timeout_sec=_STOP_PERIOD)
        except Exception:
            logging.getLogger(__package__).exception("a message could not be handled")


def _fail(error: Exception) -> int:
    print(f"voldor_node: error: {error}", file=sys.stderr)
    return 1


if __name__ == "__main__":
    raise SystemExit(main())
