"""Local times, whose clock repeats an hour at the end of summer time."""

import zoneinfo

import numpy as np
import pandas as pd

from local_torch.checks import Array, listing
from local_torch.errors import LocalTorchError

_HOUR = pd.Timedelta(1, "h")
_ZONE = r"(?<=[\dM]) +(?!OCT|SAT)([A-Z]{2,4}T|ME?S?Z|UTC)\b(?![-+]\d)"
_SUMMER_OF = {"CET": "CEST", "EET": "EEST", "WET": "WEST", "GMT": "BST", "MEZ": "MESZ"}
_MOST_HOURS = 24  # in which a log may repeat itself; more have another cause


def without_zones(text: pd.Series, name: str) -> tuple[pd.Series, pd.Series]:
    """The times without an abbreviation such as CEST, and how far each is ahead of the others."""
    zones = text.str.extract(_ZONE, expand=False)
    found = set(zones.dropna())
    summer = found & {_SUMMER_OF.get(z, z[:-2] + "DT") for z in found if not z.endswith("DT")}
    if len(found - summer) > 1:
        raise LocalTorchError(
            f"{name!r} mixes the zones {listing(sorted(found))}; save the times in UTC"
        )
    ahead = pd.to_timedelta(zones.isin(summer).astype(int), "h")
    return text.str.replace(_ZONE, "", regex=True) if found else text, ahead


def in_standard_time(when: pd.Series, tags: Array) -> pd.Series:
    """With an hour added from where the order of the rows shows that the clock was set back."""
    if when.dt.tz is not None:
        return when
    rows = pd.DataFrame({"when": when.to_numpy(), "tag": tags, "line": when.index}).dropna()
    steps = rows.groupby("tag")["when"].diff().dt.total_seconds()
    rows = rows[::-1] if (steps < 0).sum() > (steps > 0).sum() else rows  # the newest may be first
    steps, hours = rows.groupby("tag")["when"].diff(), rows["when"].dt.floor("h")
    repeats = (steps <= 0 * _HOUR) & (hours == hours.groupby(rows["tag"]).shift())
    if hours[repeats].nunique() > _MOST_HOURS:
        return when
    late = np.zeros(len(when))
    for hour in filter(_is_repeated_somewhere, hours[repeats].unique()):
        late[rows.index[hours > hour]] += 1
        inside = rows[hours == hour]
        is_back = inside["when"].diff() < 0 * _HOUR
        is_in_order = is_back.sum() == 1 and len(inside) == np.ptp(inside.index) + 1
        for _, own in inside.groupby("tag"):
            backs = is_back.cumsum()[own.index] if is_in_order else repeats[own.index].cumsum()
            if not is_in_order and backs.iloc[-1] != 1:
                raise LocalTorchError(
                    f"line {own['line'].iloc[0]}: summer time ends at {hour + _HOUR}, and the "
                    "order of the rows does not show which of them come after that; save the "
                    "times in UTC, or with their zone"
                )
            late[own.index] += backs
    return when + pd.to_timedelta(late, "h")


def _is_repeated_somewhere(hour: pd.Timestamp) -> bool:
    zones = map(zoneinfo.ZoneInfo, zoneinfo.available_timezones())
    walls = (hour.to_pydatetime().replace(tzinfo=zone) for zone in zones)
    return any(wall.replace(fold=1).timestamp() > wall.timestamp() for wall in walls)
