"""Typed cells, MATLAB and Simulink files, Parquet, and long tables of tags."""

import io
import sys

import hdf5storage
import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers import ROOT
from scipy.io import savemat

import local_torch as lt
from local_torch.logs.sources import as_log

LOGS = ROOT / "tests" / "data" / "logs"
T = np.arange(50) / 10
Y, U = np.cos(T), np.sin(T)


def assert_waves(log, period=0.1):
    expected = np.c_[Y[:-1], U[:-1], Y[1:]]
    np.testing.assert_allclose(np.c_[log.x, log.u, log.x_next], expected, atol=1e-6)
    assert log.breaks == [] and log.period == (period and pytest.approx(period))


@pytest.mark.parametrize(
    ("name", "columns", "options", "period"),
    [
        ("to_file_v4.mat", (1, 2, 0), {}, 0.1),
        ("to_file_v4.mat", ("data[1]", "data[2]", "data[0]"), {}, 0.1),
        ("scope_two_signals.mat", ("y", "u", "time"), {}, 0.1),
        ("scope_two_signals.mat", (0, 1), {}, 0.1),
        ("scope_muxed.mat", ("S[0]", "S[1]", "time"), {}, 0.1),
        ("scope_muxed.mat", (0, 1, "time"), {}, 0.1),
        ("scope_muxed.mat", (0, 1), {}, 0.1),
        ("two_structs.mat", ("y", "u", "time"), {}, 0.1),
        ("nested.mat", ("y", "u"), {"sheet": "runs.a"}, None),
        ("long_format.csv", ("y", "u", "time"), {}, 0.1),
        ("long_format.csv", ("Y", "u"), {}, 0.1),
        ("comma_and_tab.txt", ("y", "u", "time"), {}, 0.1),
        ("header_aligned_by_tabs.txt", ("y", "u", "time"), {}, 0.1),
        ("header_aligned_by_tabs.txt", (1, 2, 0), {}, 0.1),
    ],
)
def test_files_of_every_kind(name, columns, options, period):
    assert_waves(lt.read_log(LOGS / name, *columns, **options), period)


def test_a_typed_number_is_not_read_by_the_decimal_mark_of_a_text_cell():
    log = lt.read_log(LOGS / "one_typed_comma.xlsx", "y", "u")
    assert set(log.x[:, 0]) == {1.125, 1.375, 1.625} and set(log.u[:, 0]) == {0, 0.5, 1}


def test_a_frame_goes_by_its_labels_and_keeps_its_numbers():
    frame = pd.DataFrame({2: [1.125, "1,5", 1e-7, None, 2.0], 1: [0, 1, 0.5, 0, 0], 0: 9})
    log = as_log(frame, [2], [1], None)
    np.testing.assert_array_equal(np.c_[log.x, log.u].T, [[1.125, 1.5, 1e-7, np.nan], frame[1][:4]])


def test_a_row_of_errors_is_a_break_and_an_empty_row_is_none(tmp_path):
    log = lt.read_log(LOGS / "row_of_errors.xlsx", "y", "u")
    assert len(log.x) == 27 and log.breaks == ["line 11: no value for 'y'"]
    book = openpyxl.load_workbook(LOGS / "row_of_errors.xlsx")
    for cell in book.active[11]:
        cell.value = None
    book.save(tmp_path / "blank.xlsx")
    assert len(lt.read_log(tmp_path / "blank.xlsx", "y", "u").x) == 28


def test_tabs_are_padding_only_where_the_entries_agree(tmp_path):
    rows = [f"{t:.6g}".ljust(8, "~") + f"\t{y}\t{u}" for t, y, u in zip(T, Y, U, strict=True)]
    (path := tmp_path / "log").write_text(
        "\n".join(["t\t\ty\tu", *rows, ""]).replace("~" * 7, "\t")
    )
    path.write_text(path.read_text().replace("~", ""))
    assert_waves(lt.read_log(path, "y", "u", "t"))
    path.write_text("t\ty\tz\tu\n" + "".join(f"{t}\t{t}\t\t1\n{t}\t\t7\t1\n" for t in range(9)))
    with pytest.raises(lt.LocalTorchError, match="no value for 'y'"):
        lt.read_log(path, "y", "u").without_blanks()


def scope(time, **signals):
    entries = np.empty(len(signals), dtype=[("values", "O"), ("label", "O")])
    entries[:] = [(values[:, None], label) for label, values in signals.items()]
    return {"time": np.reshape(time, (-1, 1)), "signals": entries}


@pytest.mark.parametrize("version", ["5", "7.3"])
def test_matlabs_versions_hold_the_same(tmp_path, version):
    def read(*columns, sheet=None, **variables):
        (path := tmp_path / "log.mat").unlink(missing_ok=True)
        if version == "5":
            savemat(path, variables)
        else:
            hdf5storage.savemat(str(path), variables, store_python_metadata=False)
        return lt.read_log(path, *columns, sheet=sheet)

    assert_waves(read("y", "u", "t", t=T, y=Y, u=U, gain=2.0))
    assert_waves(read(1, 2, 0, data=np.c_[T, Y, U]))
    assert_waves(read("y", "u", "time", out=scope(T, y=Y, u=U)))
    assert_waves(read("y", "u", out=scope([], y=Y, u=U)), None)
    assert_waves(read("y", "u", slow=scope(T, y=Y), fast=scope(np.arange(200) / 40, u=U.repeat(4))))
    two = {"a": scope(T, y=2 * Y, u=U), "b": scope(T, y=Y, u=U)}
    assert_waves(read("y", "u", sheet="b", **two))
    with pytest.raises(lt.LocalTorchError, match="'a', 'b' all have these columns"):
        read("y", "u", **two)
    with pytest.raises(lt.LocalTorchError, match="no column 'z': its columns are 'y', 'u', 'time'"):
        read("z", "u", out=scope(T, y=Y, u=U))


def test_an_element_of_a_struct_array_is_chosen_by_its_index(tmp_path):
    runs = np.array([(2 * Y, U), (Y, U)], dtype=[("y", "O"), ("u", "O")])
    savemat(tmp_path / "log.mat", {"runs": runs})
    assert_waves(lt.read_log(tmp_path / "log.mat", "y", "u", sheet="runs[1]"), None)


@pytest.mark.parametrize("options", [{}, {"sheet": "none"}])
def test_no_message_is_longer_than_a_screen(tmp_path, options):
    fields = {f"a_signal_with_a_long_name_{index}": Y for index in range(60)}
    savemat(tmp_path / "log.mat", {f"run_{index}": fields for index in range(60)})
    pd.DataFrame({f"{'x' * 200}{i}": Y for i in range(300)}).to_csv(tmp_path / "log.csv")
    for name in ["log.mat", "log.csv"]:
        with pytest.raises(lt.LocalTorchError) as refusal:
            lt.read_log(tmp_path / name, "y", "u", **options)
        assert len(str(refusal.value)) <= 1500


def test_parquet_keeps_its_types_and_its_index(tmp_path, monkeypatch):
    stamps = pd.Timestamp("2024-03-31 00:59:58", tz="UTC") + pd.to_timedelta(
        100 * np.arange(50), "ms"
    )
    frame = pd.DataFrame({"y (m)": Y, "u": U, "ns": stamps.as_unit("ns").astype("int64")})
    frame.set_index(stamps.tz_convert("Europe/Berlin")).to_parquet(path := tmp_path / "log")
    assert_waves(lt.read_log(path, "y", "u", "time"))
    assert_waves(lt.read_log(path, 0, 1, "ns"), 1e8)
    frame.assign(u=pd.array([True, None] + [False] * 48), ns="on fire").to_parquet(path)
    assert lt.read_log(path, "y", "u").breaks == ["row 1: no value for 'u'"]
    with pytest.raises(lt.LocalTorchError, match="'on fire' in 'ns'"):
        lt.read_log(path, "y", "ns")
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(lt.LocalTorchError, match="damaged"):
        lt.read_log(path, "y", "u")
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(lt.LocalTorchError, match=r"\[parquet\]"):
        lt.read_log(path, "y", "u")


def long_table(**signals):
    parts = [pd.DataFrame({"tag": tag, "time": t, "value": v}) for tag, (t, v) in signals.items()]
    return pd.concat(parts, ignore_index=True)


def test_a_long_table_is_read_from_any_file_and_in_any_order(tmp_path):
    table = long_table(y=(T, Y), u=(T + 0.004, U), mode=(T[:3], "AUTO")).sample(
        frac=1, random_state=0
    )
    table["time"] = pd.Timestamp("2024-03-04 23:59:58") + pd.to_timedelta(table.time, "s").dt.round(
        "ms"
    )
    table, path = table.rename(columns={"time": "Sampled at"}).assign(unit="m"), tmp_path / "log"
    assert_waves(as_log(table, "y", "u", None))
    table.to_csv(path, sep=";", index=False)
    assert_waves(lt.read_log(path, "y", "u"))
    table.to_excel(book := io.BytesIO(), index=False)
    path.write_bytes(book.getvalue())
    assert_waves(lt.read_log(path, "y", "u"))
    table[table.tag != "mode"].astype({"value": float, "tag": "category"}).to_parquet(path)
    assert_waves(lt.read_log(path, "y", "u", "sampled at"))
    with pytest.raises(lt.LocalTorchError, match=r"no tag 'v'; choose from '[yu]', '[yu]'"):
        lt.read_log(path, "y", "v")


def test_an_input_is_held_between_its_samples_and_averaged_over_a_step():
    log = as_log(long_table(y=(range(8), range(8)), u=([1, 3.5, 6], [2, 4, 0])), "y", "u", None)
    assert log.x[:, 0].tolist() == [1, 2, 3, 4, 5, 6] and log.u[:, 0].tolist() == [2, 2, 3, 4, 4, 0]


def test_an_input_with_a_period_is_not_held_over_an_outage():
    kept = np.r_[:20, 25:50]
    log = as_log(long_table(y=(T, Y), u=(T[kept], U[kept])), "y", "u", None)
    assert log.rows.tolist() == kept[:-1].tolist()
    np.testing.assert_array_equal(log.u[:, 0], U[log.rows])


@pytest.mark.parametrize(("good", "bad"), [("Good", "Bad"), (192, 0), (0, 2**31)])
def test_a_sample_of_bad_quality_is_missing(good, bad):
    table = long_table(y=(T, np.where(T == 1, 0, Y)), u=(T, U))
    table = table.assign(quality=[bad if i == 10 else good for i in range(100)])
    log = as_log(table, "y", "u", None).without_blanks()
    assert log.breaks == ["row 10: no value for 'y'"] and len(log.x) == 47
    log = as_log(table, "y", "u", None)
    assert len(log.x) == 49 and np.flatnonzero(np.isnan(log.readings)).tolist() == [10]
