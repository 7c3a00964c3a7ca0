"""Time zones. Times are read as instants in UTC, and a column's zone is kept by its name."""

import datetime
import zoneinfo

import numpy as np

#: The zone of times that have none, such as dates.
NO_ZONE = ""
#: That of times in several zones, or in one that neither a name nor an offset describes.
UNNAMED = "unnamed"


def zone_name(zone: datetime.tzinfo | str | None) -> str:
    """A name such as Europe/Paris, or an offset such as +09:00."""
    if zone is None or isinstance(zone, str):
        return zone or NO_ZONE
    # zoneinfo keeps the name as `key`, and pytz as `zone`.
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return name
    offset = zone.utcoffset(None)
    if offset is None:
        return UNNAMED
    return datetime.timezone(offset).tzname(None).removeprefix("UTC") or "UTC"


def clock(zone: str) -> datetime.tzinfo:
    """The zone of that name. Times whose zone has none are shown in UTC."""
    if zone in ("UTC", UNNAMED):
        return datetime.UTC
    if zone.startswith(("+", "-")):
        return datetime.datetime.strptime(zone, "%z").tzinfo or datetime.UTC
    return zoneinfo.ZoneInfo(zone)


def from_text(text: str, zone: str | None) -> datetime.datetime:
    """The time that some text means beside a column in this zone: local time, as in pandas."""
    try:
        # Python reads offsets, and NumPy a year or a month that stands alone.
        is_short = len(text) < len("20200101")
        time = datetime.datetime.fromisoformat(str(np.datetime64(text, "s")) if is_short else text)
    except ValueError:
        raise ValueError(f"{text!r} is not a time such as '2020-06-03 12:00'") from None
    if time.tzinfo or not zone:
        return time
    time = time.replace(tzinfo=clock(zone))
    if zone == UNNAMED or time.utcoffset() != time.replace(fold=1).utcoffset():
        raise ValueError(f"{text!r} is not one instant in the column's zone; add its UTC offset")
    return time
