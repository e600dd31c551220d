"""Logs as historians and buses leave them."""

import numpy as np
import pandas as pd
import pytest

import local_torch as lt

RNG = np.random.default_rng(0)
Y, U = RNG.normal(5, 1, 240).round(3), RNG.random(40).round(2).repeat(6)


def read(frame, tmp_path, time="time", outputs=("y",), **options):
    pd.DataFrame(frame).to_csv(tmp_path / "log.csv", index=False, **options)
    return lt.read_log(tmp_path / "log.csv", list(outputs), ["u"], time)


def long(times, **columns):
    parts = [{"tag": t, "time": times, "value": v} | columns for t, v in [("y", Y), ("u", U)]]
    return pd.concat(map(pd.DataFrame, parts))


def assert_whole(log):
    assert not log.breaks
    np.testing.assert_array_equal(np.c_[log.x_next, log.u], np.c_[Y[1:], U[:-1]])


def autumn(zone="Europe/Berlin", start="2026-10-24 23:00", period="1min"):
    return pd.date_range(start, periods=len(Y), freq=period, tz="UTC").tz_convert(zone)


ORDERS = {
    "by tag": lambda table: table,
    "by time": lambda table: table.sort_index(kind="stable"),
    "newest first": lambda table: table.sort_index(kind="stable")[::-1],
}


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize(
    "spelling", ["%Y-%m-%d %H:%M:%S", "%d.%m.%Y %H:%M", "%Y-%m-%d %H:%M:%S %Z", "%Y-%m-%dT%H:%M%z"]
)
def test_the_end_of_summer_time_loses_no_row(order, spelling, tmp_path):
    assert_whole(log := read(ORDERS[order](long(autumn().strftime(spelling))), tmp_path))
    assert log.period == 60


@pytest.mark.parametrize("period", ["1min", "1h"])
@pytest.mark.parametrize("spelling", ["%m/%d/%Y %I:%M:%S %p", "%a %b %d %H:%M:%S %Z %Y"])
def test_nor_does_a_wide_table_in_another_zone(period, spelling, tmp_path):
    times = autumn("America/Chicago", "2026-11-01 05:00", period).strftime(spelling)
    assert_whole(read({"time": times, "y": Y, "u": U}, tmp_path))


def test_a_clock_that_is_ambiguous_is_refused(tmp_path):
    table = long(autumn().strftime("%Y-%m-%d %H:%M:%S")).sort_values("time", kind="stable")
    with pytest.raises(lt.LocalTorchError, match="summer time ends at 2026-10-25 03:00"):
        read(table, tmp_path)
    serial = (autumn().tz_localize(None) - pd.Timestamp("1899-12-30")) / pd.Timedelta(1, "D")
    with pytest.raises(lt.LocalTorchError, match="line 122: the clock of 'y' goes back"):
        read(long(serial), tmp_path)
    times = [f"{time:%Y-%m-%d %H:%M} {['CET', 'EST'][i > 9]}" for i, time in enumerate(autumn())]
    with pytest.raises(lt.LocalTorchError, match="mixes the zones CET"):
        read(long(times), tmp_path)


def test_a_clock_that_is_set_back_on_another_day_is_a_break(tmp_path):
    times = autumn().tz_localize(None) - pd.Timedelta(100, "D")
    assert len(read({"time": times, "y": Y, "u": U}, tmp_path).breaks) == 1


@pytest.mark.parametrize(
    ("name", "good", "bad"),
    [
        ("quality", [192], [0]),
        ("OPCQuality", [192, 216], [0, 24, 64]),
        ("Quality Code", [0], [0x80000000, 0x408F0000]),
        ("StatusCode", ["0x00000000"], ["0x80050000"]),
        ("Validity", ["Good"], ["Bad"]),
        ("Valid", [1], [0]),
    ],
)
def test_codes_mean_what_opc_says_even_if_most_are_bad(name, good, bad, tmp_path):
    is_bad = np.arange(len(Y)) % 12 > 4
    table = long(np.arange(len(Y)))
    table[name] = [*np.where(is_bad, np.resize(bad, 240), np.resize(good, 240)), *good[:1] * 240]
    dead = pd.DataFrame({"tag": "dead", "time": range(900), "value": "?", name: bad[0]})
    log = read(pd.concat([table, dead]), tmp_path)
    np.testing.assert_array_equal(log.x[:, 0], np.where(is_bad, np.nan, Y)[:-1])


def test_an_input_is_not_held_across_its_bad_samples(tmp_path):
    quality = np.where(np.arange(240) % 12 > 4, 0, 192)
    wide = {"time": range(240), "y": Y, "u": U * (quality > 0), "u quality": quality}
    tags = long(np.arange(240)).assign(quality=[*[192] * 240, *quality])
    assert len(read(wide, tmp_path).x) == len(read(tags, tmp_path).x) == 100


def test_codes_of_no_standard_need_a_clear_majority(tmp_path):
    table = long(np.arange(len(Y)), status=np.where(np.arange(240) == 50, 3, 1))
    assert len(read(table, tmp_path).x) == 238
    with pytest.raises(lt.LocalTorchError, match="none is clearly the good one"):
        read(long(np.arange(len(Y)), status=np.arange(240) % 2), tmp_path)


@pytest.mark.parametrize("name", ["Quality", "y.Quality", "Y_status", "OPCQuality"])
@pytest.mark.parametrize("codes", [("Good", "Bad"), ("fine", "BAD_COMM"), (192, 0)])
def test_a_wide_tables_quality_makes_readings_missing(name, codes, tmp_path):
    is_bad = np.isin(range(240), range(51, 61))
    table = {"time": range(240), "y": Y * ~is_bad, "u": U, name: np.take(codes, 1 * is_bad)}
    log = read(table, tmp_path)
    assert np.isnan(log.x).sum() >= 7 and np.nanmin(log.x) > 0
    table |= {"u": U * ~is_bad}
    assert read(table, tmp_path).u.min() == (U.min() if "Q" in name[:4:3] else 0)


def test_a_wide_tables_other_status_is_no_quality(tmp_path):
    others = {"status": np.resize(["heating", "idle"], 240), "quality": 100 + np.arange(240)}
    assert_whole(read({"time": range(240), "y": Y, "u": U} | others, tmp_path))


def test_home_assistants_unavailable_is_a_missing_reading(tmp_path):
    table = long(autumn("UTC").strftime("%Y-%m-%dT%H:%M:%S.000Z")).astype(object)
    table.iloc[20, 2] = "unavailable"
    table.columns = ["entity_id", "last_changed", "state"]
    log = read(table, tmp_path, time=None)
    assert np.flatnonzero(np.isnan(log.x)).tolist() == [20] and not log.breaks


@pytest.mark.parametrize("input_offset", [0, 2, 9])
def test_a_bus_log_has_the_period_of_the_signals_asked_for(input_offset, tmp_path):
    ticks = 10 * np.arange(240)
    parts = [{"time": ticks + 1, "y": Y}, {"time": ticks + input_offset, "u": U}]
    parts += [{"time": ticks + late, "other": 1.5} for late in [3, 5, 7]]
    table = pd.concat(map(pd.DataFrame, parts)).sort_values("time", kind="stable")
    log = read(table, tmp_path)
    assert log.period == 10 and len(log.x) >= 238 and not log.intermittent
    np.testing.assert_array_equal(log.x_next[-200:, 0], Y[-200:])
    np.testing.assert_array_equal(log.u[-200:, 0], U[: -1 - (input_offset > 5)][-200:])


def test_uneven_rows_go_on_a_grid_with_the_inputs_mean_and_a_silence_is_a_break(tmp_path):
    times = np.cumsum(RNG.uniform(0.3, 2.5, 240) + 500 * (np.arange(240) == 120))
    log = read({"time": times, "y": 2 * times, "u": U}, tmp_path)
    assert log.is_resampled and len(log.breaks) == 1 and len(log.x) > 220
    steps = (log.x_next - log.x)[~np.isnan(log.x_next - log.x)]
    np.testing.assert_allclose(steps, 2 * log.period)
    areas = np.diff(times) * U[:-1]
    assert log.u.sum() * log.period == pytest.approx(areas.sum() - areas[119], rel=0.02)


def test_stamps_that_are_only_late_leave_the_rows_as_they_are(tmp_path):
    assert_whole(
        read({"time": np.arange(240) + RNG.uniform(0, 0.3, 240), "y": Y, "u": U}, tmp_path)
    )


def test_lost_rows_are_missing_readings_unless_the_input_is_busy(tmp_path):
    is_kept = (np.arange(240) % 6 != 3) & (np.arange(240) % 18 != 4)
    table = pd.DataFrame({"time": range(240), "y": Y, "u": U})
    log = read(table[is_kept], tmp_path)
    np.testing.assert_array_equal(np.c_[log.x, log.u], np.c_[np.where(is_kept, Y, np.nan), U][:-1])
    assert len(read(table.assign(u=Y[::-1])[is_kept], tmp_path).breaks) == 40


def test_an_uneven_clock_that_goes_back_is_refused(tmp_path):
    times = np.tile(np.cumsum(RNG.uniform(0.3, 2.5, 120)), 2)
    with pytest.raises(lt.LocalTorchError, match="line 122: the clock goes back"):
        read({"time": times, "y": Y, "u": U}, tmp_path)


def test_an_index_in_a_name_is_no_unit(tmp_path):
    table = {"gyroADC[1] (deg/s)": -Y, "gyroADC[0] (deg/s)": Y, "u": U}
    assert_whole(read(table, tmp_path, None, ["gyroADC[0]"]))


def test_a_format_that_is_not_read_is_named(tmp_path):
    (tmp_path / "a.tdms").write_bytes(b"TDSm\x0e\0\0\0" + bytes(range(256)))
    with pytest.raises(lt.LocalTorchError, match="is a TDMS file"):
        lt.read_log(tmp_path / "a.tdms", [0], [1])
