"""Times in the CF conventions: numbers of some unit since an origin, in some calendar."""

from __future__ import annotations

import itertools
import re
import warnings
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from .coordinate import Coordinate
from .index import Array
from .long import Long, bands_along, by_rows

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_DAY = 86_400 * 10**9
_NANOSECONDS = {
    "days": _DAY,
    "hours": 3600 * 10**9,
    "minutes": 60 * 10**9,
    "seconds": 10**9,
    "milliseconds": 10**6,
    "microseconds": 10**3,
    "nanoseconds": 1,
}
_SHORT_UNITS = {"d": "day", "h": "hour", "hr": "hour", "min": "minute", "s": "second", "sec": "second"}
# The Gregorian calendars differ in the names of days before 1582, not in the days.
_CALENDARS = {"gregorian": "standard", "proleptic_gregorian": "standard", "365_day": "noleap", "366_day": "all_leap"}
_OLD_NAMES = {"360": "360_day", "365": "365_day"}
# These have a fixed length in some calendars only.
_LONG_UNITS = {("months", "360_day"): 30, ("years", "360_day"): 360, ("years", "noleap"): 365}
_LONG_UNITS |= {("common_years", "noleap"): 365}
_MONTHS = re.compile(r"\s*(month|year)s?\s+since\s+(\d{1,4})(?:[-/](\d\d?)(?:[-/](\d\d?))?)?(?:[\sT]|$)", re.I)
_NEARLY_WHOLE = 0.01  # months; a twelfth of a year has no exact digits
_REFORM = np.datetime64("1582-10-15")  # before it, the standard calendar is the Julian one, which NumPy lacks


def _parts(coordinate: Coordinate) -> tuple[int, str] | None:
    """The unit in nanoseconds, and the origin."""
    found = re.fullmatch(r"\s*(\w+?)s?\s+since\s+(.+?)\s*", str(coordinate.attributes.get("units", "")), re.I)
    if not found or coordinate.values.dtype.kind not in "iuf":
        return None
    name = _SHORT_UNITS.get(found[1].lower(), found[1].lower()) + "s"
    unit = _NANOSECONDS.get(name) or _DAY * _LONG_UNITS.get((name, calendar_of(coordinate)), 0)
    return (unit, found[2]) if unit else None


def is_time(coordinate: Coordinate) -> bool:
    return _parts(coordinate) is not None


def calendar_of(coordinate: Coordinate) -> str:
    name = _own_calendar(coordinate)
    return _CALENDARS.get(name, name)


def _own_calendar(coordinate: Coordinate) -> str:
    name = str(coordinate.attributes.get("calendar") or "standard").lower()
    return _OLD_NAMES.get(name, name)


def _date(coordinate: Coordinate, seconds: float | Array) -> Any:
    import cftime

    _, origin = _parts(coordinate) or (0, "")
    try:
        with warnings.catch_warnings(action="ignore"):
            return cftime.num2date(seconds, f"seconds since {origin}", _own_calendar(coordinate))
    except (ValueError, TypeError, OverflowError) as error:
        units = coordinate.attributes["units"]
        raise ValueError(f"times in {units!r} cannot be read ({error}); give the sources the same units") from None


def date_text(coordinate: Coordinate, position: int) -> str:
    unit, _ = _parts(coordinate) or (0, "")
    return str(_date(coordinate, float(coordinate.values[position]) * unit / 1e9))


def encoded(times: Long, zone: Any = None) -> Coordinate:
    """NumPy's dates or durations, as counts of the coarsest unit that loses nothing.

    Dates with a time `zone` are given in UTC.
    """
    tick = int(np.ones(1, f"m8[{np.datetime_data(times.dtype)[0]}]").astype("m8[ns]").astype(np.int64)[0])
    longest = 10**9 if times.dtype.kind == "M" else _DAY
    name, step = next(
        (n, unit) for n, unit in _NANOSECONDS.items() if unit <= longest and _are_multiples(times, unit // tick)
    )
    counts = by_rows(partial(_counts, step // tick), times)
    if times.dtype.kind == "m":
        return Coordinate(counts, {"units": name})
    attributes = {"units": f"{name} since 1970-01-01", "calendar": "proleptic_gregorian"}
    return Coordinate(counts, attributes if str(zone or "UTC") == "UTC" else attributes | {"time_zone": str(zone)})


def _are_multiples(times: Long, ticks: int) -> bool:
    return not any((times[band].astype(np.int64) % ticks).any() for band in bands_along(times))


def _counts(ticks: int, times: Array) -> Array:
    return times.astype(np.int64) // ticks


def decoded(coordinate: Coordinate) -> Array:
    """Times and durations as NumPy's, or as cftime's dates in other calendars; other labels as they are."""
    if coordinate.values.dtype.kind in "iu" and (unit := _NANOSECONDS.get(str(coordinate.attributes.get("units")))):
        return coordinate.values * (np.timedelta64(unit, "ns") if unit % 10**9 else np.timedelta64(unit // 10**9, "s"))
    if (parts := _parts(coordinate)) is None:
        return coordinate.values
    if calendar_of(coordinate) == "standard":
        dates = _numpy_dates(coordinate, parts[0])
        if _own_calendar(coordinate) == "proleptic_gregorian" or not (dates.astype("M8[D]") < _REFORM).any():
            return dates
    return np.asarray(_date(coordinate, coordinate.values * (parts[0] / 1e9)))


def _numpy_dates(coordinate: Coordinate, unit: int) -> Array:
    epoch = Coordinate(np.zeros(1, int), {"units": "microseconds since 1970-01-01", "calendar": "standard"})
    microseconds = (_origin(coordinate) - _origin(epoch)) // 1000
    if coordinate.values.dtype.kind in "iu" and unit == 1 and (coordinate.values % 1000).any():
        return _rescaled(coordinate.values, 1, _origin(coordinate) - _origin(epoch)).astype("datetime64[ns]")
    if coordinate.values.dtype.kind == "f" or unit < 1000:
        counts = np.round(coordinate.values.astype(float) * (unit / 1000))
        return np.asarray(counts.astype("timedelta64[us]") + np.datetime64(microseconds, "us"))
    return _rescaled(coordinate.values, unit // 1000, microseconds).astype("datetime64[us]")


def calendar_fields(coordinate: Coordinate) -> Array:
    """For each time: its year, month, day, hour, minute, second, and day of the year."""
    dates = decoded(coordinate)
    if dates.dtype.kind != "M":
        return np.array([(d.year, d.month, d.day, d.hour, d.minute, d.second, d.dayofyr) for d in dates])
    if zone := coordinate.attributes.get("time_zone"):
        dates = dates + _offsets(dates, str(zone))
    cut = [dates.astype(f"M8[{unit}]") for unit in "YMDhms"]
    within = [(finer - coarser).astype(int) for coarser, finer in itertools.pairwise(cut)]
    year, day_of_year = cut[0].astype(int) + 1970, (cut[2] - cut[0]).astype(int) + 1
    return np.column_stack([year, within[0] + 1, within[1] + 1, *within[2:], day_of_year])


def _offsets(dates: Array, zone: str) -> Array:
    """Of the clocks in a time zone, from UTC. They change only at a quarter of an hour."""
    quarters, places = np.unique(dates.astype("M8[15m]").astype(np.int64), return_inverse=True)
    fixed = re.fullmatch(r"(?:UTC)?([-+]\d\d:\d\d)", zone)
    try:
        clock = datetime.strptime(fixed[1], "%z").tzinfo if fixed else ZoneInfo(zone)
    except (KeyError, ValueError):
        raise ValueError(f"the time zone {zone!r} is not known; convert the times to one that has a name") from None
    offsets = [(_EPOCH + timedelta(minutes=15 * own)).astimezone(clock).utcoffset() for own in quarters.tolist()]
    return np.array(offsets, "m8[s]")[places]


def as_dates(coordinate: Coordinate) -> Coordinate | None:
    """As times, if it is those; or if it is dates as text, or months or years in a calendar where they vary."""
    if is_time(coordinate):
        return coordinate
    values = coordinate.values
    if (counted := _MONTHS.match(str(coordinate.attributes.get("units", "")))) and values.dtype.kind in "iuf":
        year, month, day = (int(part or 1) for part in counted.groups()[1:])
        start, length = 12 * (year - 1970) + month - 1 + (day - 1) / 30.4, 12 if counted[1][0] in "yY" else 1
        seconds = by_rows(partial(_seconds_of_months, start, length), values)
        return Coordinate(seconds, {"units": "seconds since 1970-01-01", "calendar": "proleptic_gregorian"})
    if values.dtype.kind != "U" or not all(_are_iso_dates(values[band]) for band in bands_along(values)):
        return None
    return encoded(by_rows(partial(np.asarray, dtype="M8[s]"), values))


def _seconds_of_months(start: float, length: int, counts: Array) -> Array:
    months = start + length * counts.astype("f8")
    whole, part = np.divmod(np.where(abs(months - months.round()) < _NEARLY_WHOLE, months.round(), months), 1)
    first, last = (np.nan_to_num(own).astype(np.int64).astype("M8[M]").astype("M8[s]") for own in (whole, whole + 1))
    return np.asarray(first.astype("f8") + part * (last - first).astype("f8"))


def _are_iso_dates(texts: Array) -> bool:
    if not all(re.fullmatch(r"\d{4}-\d\d(-\d\d([T ][\d:.]+)?)?", text) for text in texts.tolist()):
        return False
    try:
        texts.astype("M8[s]")
    except ValueError:
        return False
    return True


def day_numbers(times: Coordinate, first: int = 0) -> Long:
    """Days since the `first`, on a scale that all times of one calendar share."""
    unit, _ = _parts(times) or (0, "")
    return by_rows(partial(_in_days, unit / _DAY, (_origin(times) - first * _DAY) / _DAY), times.values)


def _in_days(unit: float, origin: float, counts: Array) -> Array:
    return counts.astype("f8") * unit + origin


def _origin(coordinate: Coordinate) -> int:
    """In nanoseconds, on a scale that all origins of one calendar share."""
    date = _date(coordinate, 0)
    seconds = 3600 * date.hour + 60 * date.minute + date.second
    return int(date.toordinal() * _DAY + seconds * 10**9 + date.microsecond * 1000)


def on_one_scale(times: Sequence[Coordinate]) -> list[Coordinate]:
    """Times of one calendar, all counted from the first one's origin in the coarsest unit that loses nothing."""
    first = times[0]
    if len({(time.attributes["units"], _own_calendar(time)) for time in times}) == 1:
        return list(times)
    parts = [part for time in times if (part := _parts(time))]
    start = _origin(first)
    offsets = [_origin(time) - start for time in times]
    lengths = [*offsets, *(unit for unit, _ in parts)]
    name, step = next((name, step) for name, step in _NANOSECONDS.items() if not any(n % step for n in lengths))
    attributes = first.attributes | {"units": f"{name} since {parts[0][1]}"}
    return [
        Coordinate(_rescaled(time.values, unit // step, offset // step), attributes)
        for time, (unit, _), offset in zip(times, parts, offsets, strict=True)
    ]


def _rescaled(values: Array, factor: int, offset: int) -> Array:
    fits = values.dtype.kind in "iu" and float(abs(values.astype(float)).max()) * factor + abs(offset) < 2**62
    return values.astype(np.int64) * factor + offset if fits else values.astype(float) * factor + float(offset)
