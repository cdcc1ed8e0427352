"""Units in the names of columns, and sample times among a file's settings."""

import math
import re
import unicodedata
from collections.abc import Iterable, Mapping

_SPELLINGS = {
    1e-9: "ns nsec nsecs nanos nanosec nanosecond nanoseconds",
    1e-6: "us μs usec usecs micros microsec microsecond microseconds",
    1e-3: "ms msec msecs millis millisec millisecond milliseconds",
    1.0: "s sec secs second seconds",
    60.0: "min mins minute minutes",
    3600.0: "h hr hrs hour hours",
    86400.0: "d day days",
}
SECONDS = {word: factor for factor, words in _SPELLINGS.items() for word in words.split()}
_PERIOD = r"ts|dt|delta ?t|t ?samp(?:le)?|sampl(?:e|ing) ?(?:time|period|interval)|time ?step"
_RATE = r"fs|sampl(?:e|ing) ?(?:rate|freq(?:uency)?)"
_HERTZ = {"": 1.0, "hz": 1.0, "khz": 1e3, "s/s": 1.0}


def _plain(text: str) -> str:
    return unicodedata.normalize("NFKC", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", text)).casefold().replace("_", " ")


def unit_of(name: str) -> str:
    """What stands in brackets at the end of a name."""
    found = re.search(r"[(\[]\s*([^()\[\]]*[^()\[\]\d\s][^()\[\]]*?)\s*[)\]]\s*$", name)
    return found[1] if found else ""


def time_unit_in(name: str) -> float | None:
    """In seconds, from names such as "time (ms)", "t_us" or "millis"."""
    words = re.findall(r"[^\W\d]+", _plain(name))
    return SECONDS.get(words[-1]) if words and ":" not in name else None


def stated_sample_time(scalars: Mapping[str, float]) -> float | None:
    """From variables such as Ts, dt or fs, if they agree. Ts might be a temperature, so it must be below 10."""
    found = set()
    for name, value in scalars.items():
        words = _plain(re.split(r"[./]", name)[-1])
        if 0 < value < math.inf and (match := re.fullmatch(rf"(?:({_PERIOD})|{_RATE})(?: ?[(\[]?(\w+)[)\]]?)?", words)):
            unit = match[2] or ""
            if match[1] and (unit in SECONDS or not unit) and (words != "ts" or value < 10):
                found.add(float(f"{value * SECONDS.get(unit, 1):.9g}"))
            elif not match[1] and unit in _HERTZ:
                found.add(float(f"{1 / (value * _HERTZ[unit]):.9g}"))
    return found.pop() if len(found) == 1 else None


def sample_time_in_text(lines: Iterable[str]) -> float | None:
    """From lines such as "# sample time: 10 ms" above the data."""
    setting = rf"\b({_PERIOD}|{_RATE}) *(?:[(\[](\w+)[)\]])? *[:=,;\t ] *(\d+(?:[.,]\d+)?(?:e[-+]?\d+)?) *([^\W\d]*)"
    found = (match for line in lines for match in re.findall(setting, _plain(line)))
    return stated_sample_time(
        {f"{name} {before or after}".strip(): float(value.replace(",", ".")) for name, before, value, after in found}
    )
