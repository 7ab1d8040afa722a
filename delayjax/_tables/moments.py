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
    if not split_stamp(stamps[0]).date:
        raise ValueError("has a date, but the log has none. Give a clock time")
    starts = [days[0] for days in date_readings(stamps, day_first)]
    try:
        ends = [days[0] for days in date_readings([moment], day_first)]
    except BadCell:
        raise ValueError("is not a date. Write it like 2024-01-31 23:59:59") from None
    return {end - start for end in ends for start in starts}


def seconds_after(moment: str, stamps: Sequence[str], span: float, day_first: bool | None) -> float:
    """The seconds from the first of `stamps`, which last `span` seconds, to `moment`.

    Raises:
        ValueError: With a clause that says why the moment is unclear.
    """
    typed = split_stamp(moment)
    log_zone = split_stamp(stamps[0]).zone
    if typed.zone and not log_zone:
        raise ValueError("has a time zone, but the log has none. Leave it out")

    with_zone = moment if typed.zone else f"{moment} {log_zone}".strip()
    try:
        time_of_day = seconds_in_day(with_zone)
    except ValueError:
        raise ValueError("is not a time of day") from None
    on_first_day = time_of_day - seconds_in_day(stamps[0])

    if typed.date:
        day_offsets = _day_offsets(moment, stamps, day_first)
    else:
        day_offsets = range(-1, int(span // DAY) + 2)  # every day of the log, and those beside it

    # Of the times that the moment may mean, one must be nearest to the log, or within it.
    candidates = [on_first_day + DAY * offset for offset in day_offsets]
    distances = {time: max(-time, time - span, 0) for time in candidates}
    least = min(distances.values())
    nearest = [time for time, distance in distances.items() if distance == least]
    if len(nearest) > 1:
        raise ValueError("fits several days of the log. Write it like 2024-01-31 23:59:59")
    return nearest[0]
