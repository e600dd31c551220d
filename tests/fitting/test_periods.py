"""Logs that are sampled too fast, and plants with a dead time per path."""

import json
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from intermittent import logged
from processes import Lag, WoodBerry
from readings import fast_log
from scipy.signal import cont2discrete, lfilter

import local_torch as lt
from local_torch.diagnostics.sampling import oversampling
from local_torch.fitting.rows import Rows
from local_torch.fitting.thinning import Thinning
from local_torch.logs.sources import as_log


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:outlier")  # the late input surprises a model of one lag
@pytest.mark.parametrize("lags", [1, 3])
def test_the_finding_names_lags_that_suffice_and_they_are_learnt_from_the_same_data(lags):
    readings, inputs = logged(WoodBerry(), 160, seed=0)
    explorer = lt.Explorer(replace(WoodBerry.problem, lags=lags, delay=0), kernel="linear")
    with pytest.warns(lt.DataWarning, match="hidden_state") as caught:
        explorer.tell_many(readings[:-1], inputs, readings[1:])
    named = re.search(r"lags=(\d+)(?: with delay=(\[.*\]|\d+))?", str(caught[-1].message))
    explorer.update_problem(lags=int(named[1]), delay=json.loads(named[2] or "0"))
    assert explorer.findings == [] and len(explorer.model) == 160
    np.testing.assert_allclose(explorer.model.sensor_std, 0.02, rtol=0.25)


def test_a_step_has_the_mean_input_and_a_reading_with_less_noise():
    rows = np.c_[np.sin(np.arange(4001) / 200), np.arange(4001)]
    noisy = rows + [1, 0] * np.random.default_rng(0).normal(0, 0.01, rows.shape)
    noisy[1003, 0] = -9999
    log = Rows.judged(as_log(noisy, [0], [1], None), ()).believed
    thinned = Thinning.for_log(log, 20, ()).of(log)
    np.testing.assert_array_equal(thinned.rows, np.arange(0, 4000, 20))
    np.testing.assert_array_equal(thinned.u[:, 0], thinned.rows + 9.5)
    assert np.sqrt(np.mean((thinned.x - rows[thinned.rows, :1]) ** 2)) < 0.005


def test_steps_begin_where_the_inputs_change_and_exact_readings_stay():
    u = np.roll(np.random.default_rng(0).random(40).repeat(10), 3)
    log = as_log(np.c_[np.cumsum(u) - u, u], [0], [1], None)
    thinned = Thinning.for_log(log, 10, ()).of(log)
    np.testing.assert_allclose(thinned.x_next - thinned.x, 10 * thinned.u)
    np.testing.assert_allclose(thinned.u[:, 0], u[3:393:10])


def test_only_noise_between_the_rows_is_oversampling():
    rows, depths = fast_log(0), np.arange(4000)
    assert 10 <= oversampling(rows[:, :1], depths) <= 30
    assert oversampling(rows[::20, :1], depths[:200]) is None
    assert oversampling(np.sin(depths / 200)[:, None], depths) is None
    assert oversampling(np.random.default_rng(0).normal(size=(4000, 1)), depths) is None


@pytest.mark.slow
def test_a_fast_log_is_thinned_by_default_and_its_step_is_said_wherever_it_is_used(
    tmp_path, command
):
    table = pd.DataFrame(fast_log(0), columns=["y", "u"]).assign(t=np.arange(4000) / 100)
    table.to_csv("log.csv", index=False)
    arguments = ["fit", "log.csv", "--outputs", "y", "--inputs", "u", "--time", "t"]
    arguments += ["--kernel", "linear", "--max-points", "200"]
    rough = ["--lags", "1", "--delay", "0", "--sensor-std", "0", "--every", "1"]
    assert re.search(r"oversampled: .*--every \d+", command(*arguments, *rough, "--out", "plain"))
    printed = command(*arguments, "--out", "fit")
    summary = json.loads((tmp_path / "fit" / "summary.json").read_text())
    every = summary["every"]
    assert every >= 5 and summary["period"] == pytest.approx(every / 100)
    assert summary["rmse"] < 0.0075 and summary["free_run_coverage"][0] > 0.85
    predictions = pd.read_csv("fit/predictions.csv")
    assert set(np.diff(predictions.row)) == {every}
    np.testing.assert_allclose(predictions.y, table.y[predictions.row])
    step = f"is {every} rows of the log, a period of {every / 100:g}"
    assert step in printed and step in command("export", "fit", "--format", "casadi")
    command("report", "fit")
    assert step in (tmp_path / "fit" / "report" / "index.html").read_text()
    for period in [0.01, None]:
        with pytest.raises(lt.LocalTorchError, match=step):
            lt.run(Lag(), "random", steps=1, period=period, start_from="fit", folder="run")
    assert not (tmp_path / "run").exists()
    lt.run(Lag(), "random", steps=1, period=every / 100, start_from="fit")


QUICK = {"kernel": "linear", "max_points": 200}


def late_log(rows_late, noise):
    """The lags of `fast_log` behind a dead time."""
    u = fast_log(0)[:, 1]
    numerator, denominator, _ = cont2discrete(([1], [2, 3, 1]), 0.01)
    y = lfilter(np.r_[np.zeros(rows_late), numerator[0]], denominator, u)
    return np.c_[y + np.random.default_rng(0).normal(0, noise, len(u)), u]


def test_a_step_that_the_user_has_set_only_warns_a_run_of_another_period(tmp_path):
    table = np.c_[fast_log(0), np.arange(4000) / 100]
    result = lt.fit(table, [0], [1], time=2, every=40, lags=2, delay=0, folder=tmp_path, **QUICK)
    assert "40 rows of the log, a period of 0.4" in repr(result)
    with pytest.warns(lt.DataWarning, match="period of 0.4.*one of 0.001"):
        lt.run(Lag(), "random", steps=1, period=0.001, start_from=tmp_path)


@pytest.mark.slow
def test_what_is_given_of_the_plant_counts_rows_until_a_step_is_set():
    given = {"delay": 120, "sensor_std": 0.005, "memory": 3000}
    with pytest.warns(lt.DataWarning, match=r"oversampled.*is \d+ rows"):
        result = lt.fit(late_log(120, 0.005), [0], [1], **given, **QUICK)
    assert result.choice.delay == 120 // result.every and result.errors["model"][0] < 0.0075
    assert result.explorer.settings.memory == 3000 // result.every
    assert 0.001 < result.model.sensor_std[0] < 0.0025


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::local_torch.DataWarning")
@pytest.mark.parametrize("rows_late", [0, 100])
def test_a_fast_log_with_little_noise_is_thinned_only_for_a_long_dead_time(rows_late):
    result = lt.fit(late_log(rows_late, 0.001), [0], [1], **QUICK)
    assert (result.every > 1) == (rows_late > 0) and result.errors["model"][0] < 0.003


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::local_torch.DataWarning")
def test_a_test_that_is_too_short_for_longer_steps_keeps_the_rows():
    fixed = {"lags": 1, "delay": 0, "sensor_std": 0}
    assert lt.fit(fast_log(0), [0], [1], test=fast_log(1)[:60], **fixed, **QUICK).every == 1


@pytest.mark.parametrize(
    ("every", "message"),
    [(0, "every"), ("often", "auto"), (300, "of 300 rows each"), (5000, "longer than any stretch")],
)
def test_a_bad_every_is_refused(every, message):
    with pytest.raises(lt.LocalTorchError, match=message):
        lt.fit(fast_log(0), [0], [1], every=every)
