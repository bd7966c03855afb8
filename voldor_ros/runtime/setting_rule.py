"""What one setting may be, and how its value is read from a file, a command line or ROS."""

import contextlib
import math
import numbers
import os
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

from voldor_ros.errors import SettingError
from voldor_ros.runtime.text_enum import TextEnum

Value = bool | int | float | str

_TRUTHS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}  # As ROS reads them.
_TOPIC = re.compile(r"(~|/?[A-Za-z_]\w*)(/[A-Za-z_]\w*)*", re.ASCII)
_MAX_NUMBER = 1e9  # Of a pose. Beyond, it is no place on Earth.


def _words_in(value: Any) -> list[str]:
    """Of a text or of a list, as YAML and ROS give one."""
    text = value if isinstance(value, str) else " ".join(map(str, value)) if isinstance(value, Iterable) else "?"
    return re.findall(r"[^\s,\[\]()]+", text)


class Rule(NamedTuple):
    """What a setting means and may be. Its type is that of its default."""

    default: Value
    description: str
    limits: tuple[float, float] | None = None
    choices: tuple[str, ...] = ()
    numbers: str = ""
    """For a text that is empty or holds numbers: their names."""
    topics: int = 0
    """For a text that lists topics: how many it may hold."""
    follows: str = ""
    """The setting whose value this one has while it is None."""

    def check(self, name: str, value: Any) -> Value | None:
        """The value in the setting's type; text is parsed, as it comes from a command line."""
        if self.follows and value is None:
            return None
        if self.numbers:
            return self._numbers(name, value)
        if self.topics:
            return self._topics(name, value)
        if isinstance(self.default, bool):
            return self._truth(name, value)
        if isinstance(self.default, str):
            return self._text(name, value)
        return self._number(name, value)

    def _truth(self, name: str, value: Any) -> bool:
        word = str(value).strip().lower()
        if word not in _TRUTHS:
            raise SettingError(f"{name} must be true or false, not {value!r}")
        return _TRUTHS[word]

    def _text(self, name: str, value: Any) -> str:
        if isinstance(value, os.PathLike):
            value = os.fspath(value)
        elif isinstance(value, TextEnum):
            value = value.value
        elif isinstance(value, bool) and "yes" in self.choices:  # ROS has read yes or no as a truth value.
            value = "yes" if value else "no"
        is_text = isinstance(value, str) and "\0" not in value
        if not is_text or (self.choices and value not in self.choices):
            wanted = f"one of {', '.join(self.choices)}" if self.choices else "text"
            raise SettingError(f"{name} must be {wanted}, not {value!r}")
        return value

    def _numbers(self, name: str, value: Any) -> str:
        words = _words_in(value)
        with contextlib.suppress(ValueError):
            if len(words) in (0, len(self.numbers.split())) and all(abs(float(word)) < _MAX_NUMBER for word in words):
                return " ".join(words)
        raise SettingError(f"{name} must be the numbers '{self.numbers}', not {value!r}")

    def _topics(self, name: str, value: Any) -> str:
        words = [word for each in _words_in(value) if (word := each.strip("'\""))]
        is_distinct = len({word.strip("/") for word in words}) == len(words)
        if len(words) > self.topics or not is_distinct or not all(map(_TOPIC.fullmatch, words)):
            raise SettingError(f"{name} must be at most {self.topics} different topics, not {value!r}")
        return " ".join(words)

    def _number(self, name: str, value: Any) -> int | float:
        assert self.limits is not None
        low, high = self.limits
        is_whole = isinstance(self.default, int)
        may_be_number = isinstance(value, str | numbers.Real) and not isinstance(value, bool)
        try:
            number = float(value) if may_be_number else math.nan
        except (ValueError, OverflowError):
            number = math.nan
        if not low <= number <= high or (is_whole and not number.is_integer()):
            wanted = "a whole number" if is_whole else "a number"
            raise SettingError(f"{name} must be {wanted} from {low} to {high}, not {value!r}")
        return int(number) if is_whole else number
