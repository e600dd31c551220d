"""What instruments write is read right, and nothing is misread in silence."""

import datetime
import io

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT
from scipy.io import savemat

import local_torch as lt

LOGS = ROOT / "tests" / "data" / "logs"
CLEAN = pd.read_csv(LOGS / "00_clean.csv")
NAMES = ("y", "u", "t")


def read(tmp_path, content, columns=NAMES, **options):
    path = tmp_path / "log"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return lt.read_log(path, columns[:1], columns[1:2], *columns[2:], **options).without_blanks()


def assert_rows(log, y, u, missing=()):
    kept = np.setdiff1d(range(len(y) - 1), missing)
    expected = np.c_[y[:-1], u[:-1], y[1:]][kept]
    np.testing.assert_allclose(np.c_[log.x, log.u, log.x_next], expected, rtol=1e-14)


def assert_clean(log, offset=0, missing=()):
    assert_rows(log, CLEAN.y.to_numpy() + offset, CLEAN.u.to_numpy(), missing)


@pytest.mark.parametrize(
    ("name", "columns", "period", "offset", "missing", "note"),
    [
        ("s1", NAMES, 1, 0, [], None),
        ("s3", NAMES, 1, 0, [1, 2], "line 4: no value for 'y'"),
        ("s4", NAMES, 1, 20, [], "line 18: the last line is cut short"),
        ("s5", NAMES, 1, 0, [], None),
        ("s6", (1, 2), None, 20, [], None),
        ("s6", ("1", "2", "0"), 1, 20, [], None),
        ("s7", NAMES, 300, 0, [], None),
        ("r1", NAMES, 0.01, 0, [], None),
        ("r2", ("y", "u"), None, 0, [], None),
        ("r2", (1, 2), None, 0, [], None),
        ("r3", NAMES, 1, 0, [], None),
        ("r3", (1, 2, 0), 1, 0, [], None),
        ("r4", ("y", "u", "time"), 1, 0, [], None),
        ("r5", ("y", "u"), None, 0, [], None),
        ("r6", NAMES, 1, 0, [], None),
        ("r7", NAMES, 1, 0, [4], "line 7: text instead of a row, sensor restarted"),
        ("r8", ("field.y", "field.u", "%time"), 5e7, 0, [], None),
        ("r8", ("field.y", "field.u", "time"), 5e7, 0, [], None),
        ("r9", NAMES, 1, 0, [], None),
        ("r10", NAMES, 1, 0, [], None),
        ("r11", NAMES, 1, 0, [], None),
    ],
)
def test_files_from_instruments(tmp_path, name, columns, period, offset, missing, note):
    log = read(tmp_path, next(LOGS.glob(f"{name}_*")).read_bytes(), columns)
    assert_clean(log, offset, missing)
    assert log.period == (period and pytest.approx(period, rel=1e-12))
    assert log.breaks == ([note] if note else [])


def lines(form="{t},{y},{u}", header="t,y,u"):
    rows = (form.format(**row) for row in CLEAN.astype(object).to_dict("records"))
    return [header] * bool(header) + list(rows)


def text(rows):
    return "\n".join(rows) + "\n"


@pytest.mark.parametrize(
    "content",
    [
        text(lines("{t:<10}{y:<12}{u}", "t (s)     y  [m]      u")),
        text(lines("{t}  {y}  {u}  7", "t  y  u  room temperature")),
        text(lines("t={t} y={y} u={u}", "")),
        text(lines("u: {u}\tt: {t} s\ty: {y} m", "booting")),
        text(lines("[2024-03-04 10:00:00.123] {t};{y};{u}", "t;y;u")),
        text(lines(header="gain,2,3\noffset,4,5\nt,y,u")),
        text(lines('{t},{y},{u},"two\nlines"', "t,y,u,remark")),
        text(lines(header="t,y,u,Comment")),
        text(lines()).replace(",1\n", ",ON\n").replace(",0\n", ",off\n"),
        text(lines()).rstrip() + "\0" * 500,
    ],
)
def test_more_of_their_kinds(tmp_path, content):
    log = read(tmp_path, content)
    assert_clean(log)
    assert log.breaks == [] and log.period == 1


@pytest.mark.parametrize(
    ("line", "missing", "reason"),
    [
        ("5,1", [4, 5], "only 2 of 3 cells"),
        ("5,0.5\0\0\0,1", [4, 5], "garbled"),
        ('ERR 3: "sensor, retry', [4, 5], "text instead"),
        ("low battery,3.2,V,now", [4, 5], "text instead"),
    ],
)
def test_a_line_that_is_no_row_is_a_break(tmp_path, line, missing, reason):
    rows = lines()
    rows[6] = line
    log = read(tmp_path, text(rows))
    assert_clean(log, missing=missing)
    assert len(log.breaks) == 1 and log.breaks[0].startswith(f"line 7: {reason}")


def test_a_number_that_is_cut_short_is_not_learnt(tmp_path):
    log = read(tmp_path, "\n".join(lines("{t},{u},{y:.3f}", "t,u,y"))[:-2])
    assert_clean(log, missing=[14])
    assert "cut short" in log.breaks[0]


@pytest.mark.parametrize(
    ("content", "columns", "cause"),
    [
        (text(lines("{t} {y} {u}", "t in s y u")), NAMES, "header in line 1 has 5 names"),
        (text(lines(header="t,a,y,u")), NAMES, "header in line 1 has 4 names"),
        (text(lines("7,{t},{y},{u}")), NAMES, "line 2 has more cells"),
        (text(lines("{t},{y},{u}\nstill alive")), NAMES, "16 of 32 lines.*line 3"),
        (text(lines(header=",0,1")), ("0", "1"), "only counts the rows"),
        (b"MATLAB 7.3".ljust(124) + b"\0\2IM" + bytes(400), NAMES, "-v7"),
    ],
)
def test_what_does_not_agree_is_refused(tmp_path, content, columns, cause):
    with pytest.raises(lt.LocalTorchError, match=cause):
        read(tmp_path, content, columns)


@pytest.mark.parametrize(
    ("stamps", "period"),
    [
        ("00:00 00:05 00:10", 5),
        ("08:00 08:05 08:10", 300),
        ("59:58 59:59 00:00", 1),
        ("08:00.5 08:01.0 08:01.5", 0.5),
    ],
)
def test_clocks_of_two_parts(tmp_path, stamps, period):
    log = read(tmp_path, text(["t,y,u", *(f"{stamp},1,1" for stamp in stamps.split())]))
    assert (log.period, log.breaks) == (period, [])


def test_a_sheet_is_found_or_chosen(tmp_path, command):
    start, book = datetime.datetime(2024, 3, 4, 23, 59, 50), io.BytesIO()
    dated = CLEAN.assign(t=[start + datetime.timedelta(seconds=t) for t in CLEAN.t], u=CLEAN.u > 0)
    with pd.ExcelWriter(book, engine="openpyxl") as writer:
        pd.DataFrame({"note": ["rig 2"]}).to_excel(writer, sheet_name="About")
        dated.to_excel(writer, sheet_name="Monday", startrow=2, startcol=1)
        CLEAN.assign(y=CLEAN.y + 20, z=1).to_excel(writer, sheet_name="Tuesday", index=False)
    with pytest.raises(lt.LocalTorchError, match="'Monday', 'Tuesday' all have"):
        read(tmp_path, book.getvalue())
    with pytest.raises(lt.LocalTorchError, match="Did you mean 'Monday'"):
        read(tmp_path, book.getvalue(), sheet="Mondy")
    assert_clean(log := read(tmp_path, book.getvalue(), sheet="Monday"))
    assert log.period == 1
    assert_clean(read(tmp_path, book.getvalue(), sheet=2), 20)
    assert read(tmp_path, book.getvalue(), ("y", "z")).x.min() > 20
    arguments = ["--outputs", "y", "--inputs", "u", "--sheet", "Monday", "--out", "model"]
    assert "15 transitions" in command("fit", "log", *arguments, code=2)  # too few for a fit


def test_matlab_variables_are_found_or_chosen(tmp_path):
    def saved(**variables):
        savemat(file := io.BytesIO(), variables)
        return file.getvalue()

    columns, later = {name: CLEAN[name].to_numpy() for name in CLEAN}, CLEAN.y.to_numpy() + 20
    assert_clean(read(tmp_path, saved(Ts=1.0, gains=[1, 2], label="rig", **columns)))
    assert_clean(read(tmp_path, saved(data=CLEAN.to_numpy()), (1, 2, 0)))
    assert_clean(
        read(tmp_path, saved(out=np.c_[later, CLEAN.y].T, u=columns["u"]), ("out[1]", "u"))
    )
    two = saved(first=columns, second=columns | {"y": later})
    assert_clean(read(tmp_path, two, sheet="second"), 20)
    with pytest.raises(lt.LocalTorchError, match="all have these columns"):
        read(tmp_path, two)


def in_random_style(rng):
    """A file, and the readings, inputs and period that it holds."""

    def pick(*options):
        return options[rng.integers(len(options))]

    count, period = rng.integers(6, 40), pick(0.5, 1, 10)
    separator = pick(",", ";", "\t", " ", "|", ", ", "aligned")
    comma = separator in ";\t|" and rng.random() < 0.4
    form = pick("{:.2f}", "{:.4f}", "{:.5e}", "{:+.2f}")
    y = [form.format(v) for v in rng.normal(pick(0, 300), pick(1, 50), count)]
    u = rng.integers(2, size=count)
    words = pick(("0", "1"), ("0.0", "1.0"), ("False", "True"), ("OFF", "ON"))
    seconds = pick(0, 86_390) + period * np.arange(count)
    clock = [f"{s // 3600 % 24:02.0f}:{s // 60 % 60:02.0f}:{s % 60:04.1f}" for s in seconds]
    columns = {
        pick("t", "T", "t [s]"): pick([f"{s:.1f}" for s in seconds], clock),
        pick("y", "Y", "y (m)"): y,
        "u": [words[value] for value in u],
        **pick({}, {"mode": ["auto"] * count}, {"other": ["1.5"] * count}),
    }
    order = rng.permutation(list(columns))
    rows = [list(order), *zip(*(columns[name] for name in order), strict=True)]
    rows = [[cell.replace(".", ",") if comma else cell for cell in row] for row in rows]
    if separator == "aligned":
        side = pick(str.ljust, str.rjust)
        body = ["".join(side(cell, 15) for cell in row) for row in rows]
    else:
        quote, end = pick("", "", '"'), pick("", "", separator)
        body = [separator.join(quote + cell + quote for cell in row) + end for row in rows]
    above = pick([], ["Step test 3"], ["Kp 2.5", "Ki 0.1", ""], ["# rig 2", "# 2024-03-04"])
    newline = pick("\n", "\r\n")
    content = newline.join(above + body) + pick("", newline, 2 * newline)
    encoding = pick("utf-8", "utf-8-sig", "utf-16", "cp1252")
    return content.encode(encoding), np.array(y, dtype=float), u, period


@pytest.mark.slow
def test_a_known_table_is_read_in_any_ordinary_style(tmp_path):
    for seed in range(200):
        content, y, u, period = in_random_style(np.random.default_rng(seed))
        log = read(tmp_path, content)
        assert (log.period, log.breaks) == (period, []), content
        assert_rows(log, y, u)


@pytest.mark.slow
def test_damaged_lines_give_true_numbers_or_an_error(tmp_path):
    """Whole cells and lines are lost or added; a changed digit is beyond any reader."""
    read_at_all = 0
    for seed in range(200):
        rng = np.random.default_rng(seed)
        separator = rng.choice([",", ";", "\t", " "])
        y, u = rng.permutation(30) + 100.25, rng.permutation(30) + 500.5
        rows = [["t", "y", "u", "z"], *([t, y[t], u[t], 900 + t] for t in range(30))]
        for row in rng.choice(31, rng.integers(1, 4), replace=False):
            place, junk = rng.integers(4), rng.choice(["", "?", '"', "ERR", "\0", "7"])
            cells = rows[row]
            rows[row] = [
                cells[:place] + cells[place + 1 :],
                [*cells[:place], junk, *cells[place:]],
                [*cells[:place], junk.strip("7"), *cells[place + 1 :]],
                cells[:place],
                cells + rows[row - 1],
            ][rng.integers(5)]
        try:
            log = read(tmp_path, text(separator.join(map(str, row)) for row in rows), ("y", "u"))
        except lt.LocalTorchError:
            continue
        read_at_all += 1
        assert set(zip(log.x[:, 0], log.u[:, 0], strict=True)) <= set(zip(y, u, strict=True)), seed
        assert set(log.x_next[:, 0]) <= set(y), seed
    assert read_at_all > 50


@pytest.mark.slow
def test_any_bytes_give_a_log_or_our_error(tmp_path):
    files = [path.read_bytes() for path in sorted(LOGS.iterdir())]
    for seed in range(400):
        rng = np.random.default_rng(seed)
        content = bytearray(files[seed % len(files)])
        for _ in range(rng.integers(1, 6)):
            start, junk = rng.integers(len(content)), rng.choice(list(b'\0\n\t ",.:;-e#9\xff'), 2)
            content[start : start + rng.integers(3)] = bytes(junk[: rng.integers(3)].tolist())
        try:
            log = read(tmp_path, bytes(content), [NAMES, NAMES[:2], (1, 2, 0)][seed % 3])
        except lt.LocalTorchError:
            continue
        assert np.isfinite(np.c_[log.x, log.u, log.x_next]).all()
