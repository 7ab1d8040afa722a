"""Where a date or a clock time that a user typed falls among the times of a column."""

from collections.abc import Sequence
from datetime import date

from .cells import DAY, BadCell, date_readings, seconds_in_day, split_stamp

_SERIAL_ZERO = date(1899, 12, 30)


def serial_as_stamp(serial: float) -> str:
    """A spreadsheet's count of days as a date and a time."""
    day = date.fromordinal(_SERIAL_ZERO.toordinal() + int(serial))
    minutes, seconds = divmod(serial % 1 * DAY, 60)
    return f"{day} {minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"


def _day_offsets(moment: str, stamps: Sequence[str], day_first: bool | None) -> set[float]:
    """The days from the first stamp to the moment, under each reading of their dates."""
    if not split_stamp(stamps[0])[0]:
        raise ValueError("has a date, but the log has none. Give a clock time")
    starts = [days[0] for days in date_readings(stamps, day_first)]
    try:
        return {days[0] - start for days in date_readings([moment], day_first) for start in starts}
    except BadCell:
        raise ValueError("is not a date. Write it like 2024-01-31 23:59:59") from None


def seconds_after(moment: str, stamps: Sequence[str], span: float, day_first: bool | None) -> float:
    """The seconds from the first of `stamps`, which last `span` seconds, to `moment`.

    Raises:
        ValueError: With a clause that says why the moment is unclear.
    """
    day, _, zone = split_stamp(moment)
    log_zone = split_stamp(stamps[0])[2]
    if zone and not log_zone:
        raise ValueError("has a time zone, but the log has none. Leave it out")
    try:
        clock = seconds_in_day(moment if zone else f"{moment} {log_zone}".strip())
    except ValueError:
        raise ValueError("is not a time of day") from None
    clock -= seconds_in_day(stamps[0])
    days = _day_offsets(moment, stamps, day_first) if day else range(-1, int(span // DAY) + 2)
    distances = {t: max(-t, t - span, 0) for t in (clock + DAY * offset for offset in days)}
    nearest = [t for t, distance in distances.items() if distance == min(distances.values())]
    if len(nearest) > 1:
        raise ValueError("fits several days of the log. Write it like 2024-01-31 23:59:59")
    return nearest[0]
