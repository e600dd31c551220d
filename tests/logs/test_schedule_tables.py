"""A schedule from a table has the right value at each step, or is refused with the cause."""

import pandas as pd
import pytest

import local_torch as lt
from local_torch.experiment.tables import Tables

HOURLY = [1.5] * 2 + [2.5] * 2 + [3.5]  # at half an hour per step


@pytest.fixture
def read(tmp_path):
    def reading(text, run_period=None, **keys):
        path = tmp_path / "day.csv"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        table = {"path": path} | ({} if "columns" in keys else {"column": "price"}) | keys
        rows = Tables().filled("track", {"price": table}, run_period)["price"]
        return rows if "columns" in keys else [value for (value,) in rows]

    return reading


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("price\n1.5\n2.5\n3.5\n\n", {}),
        ("Tariff\nPrice (EUR)\r\n1,5\r\n2,5\r\n3,5", {}),
        ("1.5\n2.5\n3.5\n", {"column": 0}),
        ("day;price\nMon;1,5\nTue;2,5\nWed;3,5\n", {}),
        ("low,price\n0,1.5\n0,2.5\n0,3.5\n0,\n0,\n", {}),
        ("T,price\n20,1.5\n21,2.5\n25,3.5\n", {}),
        ("time,price\n00:00,1.5\n\n00:30,2.5\n01:00,3.5\n", {}),
        ("hour,price\n0,1.5\n1,2.5\n2,3.5\n", {"period": 3600}),
    ],
)
def test_a_row_is_a_step(read, text, keys):
    assert read(text, 1800, **keys) == [1.5, 2.5, 3.5]


@pytest.mark.parametrize(
    ("name", "times"),
    [
        ("time", ["00:00", "01:00", "02:00"]),
        ("from", ["23:00", "00:00", "01:00"]),
        ("when", [f"2026-03-01 0{hour}:00" for hour in (6, 7, 8)]),
        ("t", [0, 3600, 7200]),
        ("hour", [1, 2, 3]),
        ("time (min)", [0, 60, 120]),
        ("time_h", [0, 1, 2]),
        ("step", [0, 2, 4]),
    ],
)
def test_a_clock_at_another_pace_is_refused_unless_it_is_named(read, name, times):
    text = pd.DataFrame({name: times, "price": [1.5, 2.5, 3.5]}).to_csv(index=False)
    assert read(text, 1800, time=name) == read(text, time=name, period=1800) == HOURLY
    with pytest.raises(lt.LocalTorchError, match=r"goes on by .* add `time: "):
        read(text, 1800)


def test_several_columns_may_be_open_and_two_rows_are_no_pair(read):
    rows = read("a,b,c\n1,2,inf\n3,4,5\n", columns=["c", "a"])
    assert rows == [[float("inf"), 1], [5, 3], [5, 3]]


@pytest.mark.parametrize(
    ("text", "keys", "cause"),
    [
        ("price\n1\n\n3\n", {}, "line 3: no value for 'price'"),
        ("price\n\n2\n3\n", {}, "line 2: no value"),
        ("a,price\n0,1\n0,\n0,3\n", {}, "line 3: no value"),
        ("a,price\n0,\n0,2\n0,3\n", {}, "line 2: no value"),
        ("a,price\n0,1\n,\n0,3\n", {}, "line 3 holds no row"),
        ("a,price\n0,1\n0,2\n0,#N/A\n", {}, "line 4: no value"),
        ("a,price\n0,1.25\n0,1.25\n0,1.25\n0,1.2", {}, "line 5: .* line break"),
        ("t,price\n0,1\n1,2\n2,2\n4,3\n", {}, "line 5: 't' is not evenly spaced"),
        ("t,price\n0,1\n1,2\n2,2\nTotal,5\n", {}, "line 5: 'Total'"),
        ("t,price\n0,1\n5,2\n4,3\n", {"time": "t", "period": 1}, "line 4: 't' has no time"),
        ("t,price\n0,1\n1,2\n2,3\n", {"time": "t", "period": 900}, "their unit"),
        ("t,price\n0,1\n1,2\n2,3\n", {"time": "t"}, "`period`"),
        ("a,b\n0,1\n1,2\n", {}, "no column 'price'"),
        ("price\n1\n", {"colum": "a"}, "Did you mean 'column'"),
    ],
)
def test_what_would_shift_the_steps_is_refused(read, text, keys, cause):
    with pytest.raises(lt.LocalTorchError, match=f"track.price in .*day.csv: .*{cause}"):
        read(text, **keys)
