import json
import re

import numpy as np
import pytest
from helpers import ROOT, drive

import local_torch as lt
from local_torch.logs import decoding

ROWS = [[0, 20.5, 10], [1.02, 21.25, 0], [1.98, 21.0, 50], [3, 23.75, 50]]
PLAIN = "Time,Temp °C,Heater\n" + "".join(",".join(map(str, row)) + "\n" for row in ROWS)
BODY = PLAIN.partition("\n")[2]


def read(tmp_path, content, columns=("temp °c", "HEATER", "time"), **options):
    path = tmp_path / "log.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return lt.read_log(path, [columns[0]], [columns[1]], columns[2], **options).without_blanks()


def stamped(*stamps):
    rows = (f'"{stamp}",{x},{u}\n' for stamp, (_, x, u) in zip(stamps, ROWS, strict=True))
    return "Time,Temp °C,Heater\n" + "".join(rows)


def assert_whole(log):
    assert np.c_[log.x, log.u, log.x_next].tolist() == [
        [20.5, 10, 21.25],
        [21.25, 0, 21],
        [21, 50, 23.75],
    ]
    assert log.breaks == [] and log.period == pytest.approx(1, abs=0.03)


FORMS = {
    "plain": PLAIN,
    "bom": PLAIN.encode("utf-8-sig"),
    "utf-16": PLAIN.encode("utf-16"),
    "utf-16 without a mark": PLAIN.encode("utf-16-be"),
    "code page": PLAIN.encode("cp1252"),
    "windows": PLAIN.replace("\n", "\r\n"),
    "tabs": PLAIN.replace(",", "\t"),
    "decimal commas": PLAIN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": re.sub(r"(\d+)\.(\d+)", r'"\1,\2"', PLAIN),
    "declared separator": "sep=;\n" + PLAIN.replace(",", ";"),
    "title": "Step test, rig 2\nrecorded 2024-05-01\n\n" + PLAIN,
    "units": PLAIN.replace("Heater\n", "Heater\ns,degC,%\n"),
    "unit in the name": PLAIN.replace("Heater", "Heater [%]"),
    "commented header": "# " + PLAIN,
    "blank rows": PLAIN.replace("\n", "\n\n,,\n"),
    "trailing separator": PLAIN.replace("\n", ",\n"),
    "padding": PLAIN.replace(",", " ,  "),
    "iso": stamped(*(f"2024-03-31T00:59:5{s}.5+01:00" for s in range(4))),
    "summer time": stamped(
        "2024-03-31 01:59:58+01:00",
        "2024-03-31 01:59:59+01:00",
        "2024-03-31 03:00:00+02:00",
        "2024-03-31 03:00:01+02:00",
    ),
    "day first": stamped(
        "01.02.2024 23:59:58", "01.02.2024 23:59:59", "02.02.2024 00:00:00", "02.02.2024 00:00:01"
    ),
    "midnight": stamped("23:59:58", "23:59:59", "00:00:00", "00:00:01"),
}


@pytest.mark.parametrize("form", FORMS)
def test_logs_as_people_save_them(tmp_path, form):
    assert_whole(read(tmp_path, FORMS[form]))


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        BODY,
        "A title\n" + BODY,
        BODY.replace(",", "   "),
        BODY.replace(",", " ").replace(".", ","),
    ],
)
def test_columns_by_position(tmp_path, content):
    assert_whole(read(tmp_path, content, (1, "2", 0)))


@pytest.mark.parametrize(
    ("old", "new", "starts", "report"),
    [
        ("3,13,3\n", "", [10, 11, 14, 15], "line 5: 2 after"),
        ("3,13,3", "3,,3", [10, 11, 14, 15], "line 5: no value for 'x'"),
        ("3,13,3", "3,NaN,3", [10, 11, 14, 15], "line 5: no value for 'x'"),
        ("3,13,3", "3,13,", [10, 11, 12, 14, 15], "line 5: no value for 'u'"),
        ("3,13,3", ",13,3", [10, 11, 14, 15], "line 5: no value for 't'"),
        ("3,13,3\n", "t,x,u\n3,13,3\n", [10, 11, 13, 14, 15], "line 5"),
        ("6,16,6", "0,16,6", [10, 11, 12, 13, 14], "line 8: -5 after"),
        ("0,10,0", "0,n/a,0", [11, 12, 13, 14, 15], "line 2: no value for 'x'"),
        ("0,10,0", "0,,", [11, 12, 13, 14, 15], "line 2: no value for 'u'"),
    ],
)
def test_a_gap_or_an_empty_cell_breaks_the_trajectory(tmp_path, old, new, starts, report):
    content = "t,x,u\n" + "".join(f"{t},{10 + t},{t}\n" for t in range(7))
    log = read(tmp_path, content.replace(old, new), "xut")
    assert log.x[:, 0].tolist() == starts and (log.x_next == log.x + 1).all()
    assert len(log.breaks) == 1 and log.breaks[0].startswith(report)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("t;x;u\n0;1,234;1\n1;2,345;1\n", "line 2: in '1,234'.*--decimal"),
        ("t;x;u\n0;1,5;1\n1;2.5;1\n", "line 3: '2.5' in 'x'"),
        ("t,x,u\n0,1,5,1\n1,2,5,1\n", "line 2 has more cells"),
        ("t,x,u\n0,1,1\n1,oops,1\n2,1,1\n", "line 3: 'oops' in 'x'"),
        ("t,x,u\n0,oops,1\n1,1,1\n2,1,1\n", "line 2: 'oops' in 'x'"),
        ("t,x,x,u\n0,1,1,1\n1,2,2,1\n", "give a position"),
        ("t,y,u\n0,1,1\n1,2,1\n", "no column 'x': its columns are 't', 'y', 'u'"),
        ("0,1,1\n1,2,1\n", "no header"),
        ("t,x,u\n1,1,1\n0,2,1\n", "reverse order"),
        ("t,x,u\n0,1,1\n", "no two complete rows"),
        ("", "no table"),
        (b"PK\x03\x04...", "save it as CSV"),
    ],
)
def test_ambiguity_and_nonsense_name_their_cause(tmp_path, content, cause):
    with pytest.raises(lt.LocalTorchError, match=cause):
        read(tmp_path, content, "xut")


def test_the_decimal_mark_can_be_given(tmp_path):
    content = "t;x;u\n0;1,234;1\n1;2,345;1\n"
    assert [read(tmp_path, content, "xut", decimal=mark).x.item() for mark in ",."] == [1.234, 1234]


def test_a_log_beyond_the_limits_is_refused(tmp_path):
    with pytest.raises(lt.LocalTorchError, match="1,000,000 rows"):
        read(tmp_path, "0,1,1\n" * (decoding.MAX_ROWS + 2))
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(decoding.MAX_BYTES + 1)
    with pytest.raises(lt.LocalTorchError, match="100 MiB"):
        lt.read_log(tmp_path / "huge.csv", [0], [1])


def write_log(path, steps):
    rng, x = np.random.default_rng(0), np.zeros(steps + 1)
    u = rng.uniform(-1, 1, steps + 1)
    for step in range(steps):
        drift = 0.5 * x[step] - 0.4 * np.sin(3 * x[step])
        x[step + 1] = drift + u[step] + rng.normal(0, 0.01)
    np.savetxt(path, np.c_[np.arange(steps + 1), x, u], delimiter=",", header="t,x,u", comments="")


@pytest.mark.parametrize("steps", [150, pytest.param(100_000, marks=pytest.mark.slow)])
def test_fit_beats_both_baselines_on_a_nonlinear_plant(tmp_path, command, steps):
    write_log(tmp_path / "log.csv", steps)
    arguments = ["fit", "log.csv", "--outputs", "x", "--inputs", "u", "--time", "t"]
    arguments += ["--lags", 1, "--delay", 0, "--no-own-input", "--kernel", "rq_linear"]
    arguments += ["--sensor-std", 0, "--max-points", 150, "--out", "model"]
    printed = command(*arguments)
    assert all(word in printed for word in ["free-run", "no change", "linear"])
    errors = json.loads((tmp_path / "model" / "summary.json").read_text())["held_out"]
    ours, linear, still = (errors[name]["free_run"][0] for name in ["model", "linear", "no change"])
    assert ours < 0.03 < linear < still
    model = lt.Explorer.load(tmp_path / "model" / "explorer.ckpt").model
    assert len(model) == steps and len(model.posterior.factor.support) == 150
    assert "never overwritten" in command(*arguments, code=2)


@pytest.mark.slow
def test_a_run_starts_from_a_log(tmp_path, command):
    plant = lt.system("pendulum")
    recorder = lt.Explorer(plant.problem, "aprbs")
    drive(recorder, plant, plant.start(0), 100)
    np.savetxt(tmp_path / "old.txt", np.hstack(recorder.transitions[:2]))
    command(
        "steps=5", "log.path=old.txt", "log.states=[0,1]", "log.inputs=[2]", "hydra.run.dir=run"
    )
    summary = json.loads((tmp_path / "run" / "summary.json").read_text())
    warm = lt.run("pendulum", steps=5, log=lt.read_log(tmp_path / "old.txt", [0, 1], [2]))
    assert (summary["steps"], summary["logged_steps"], summary["rmse"]) == (5, 99, warm.rmse)
    assert warm.rmse < lt.run("pendulum", steps=5).rmse / 2


@pytest.mark.parametrize(
    ("name", "states", "inputs", "time"),
    [
        (
            "tclab_two_heaters.txt",
            ["temperature 1", "temperature 2"],
            ["heater 1", "heater 2"],
            "time",
        ),
        ("tclab_step_no_header.csv", [2], [1], 0),
    ],
)
def test_real_logs(name, states, inputs, time):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"the TCLab log {name} is not on this machine")
    log = lt.read_log(path, states, inputs, time)
    rows = np.loadtxt(path, delimiter=",", skiprows=int(name.endswith(".txt")))
    assert log.breaks == []
    np.testing.assert_array_equal(np.c_[log.u, log.x], rows[:-1, 1:])
