"""Logs that are sampled too fast, and plants with a dead time per path."""

import json
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from intermittent import logged
from local_torch.diagnostics.order import Orders
from processes import Lag, WoodBerry
from readings import fast_log

import local_torch as lt
from local_torch.diagnostics.sampling import oversampling
from local_torch.experiment.fitting.thinning import Thinning
from local_torch.logs.sources import as_log


def test_few_lags_cover_each_inputs_path_in_spite_of_sensor_noise():
    rng = np.random.default_rng(0)
    u, y = rng.uniform(-1, 1, (601, 2)), np.zeros(601)
    for t in range(9, 600):
        y[t + 1] = 1.5 * y[t] - 0.7 * y[t - 1] + u[t - 2, 0] - 0.5 * u[t - 7, 1] + u[t - 8, 1]
    y = (y + 0.1 * rng.standard_normal(601))[:, None]
    orders = Orders(y[:-1], np.diff(y, axis=0), u[:-1], np.arange(600), reach=20)
    best = min(orders.best_for_each(range(1, 9)), key=lambda order: order.criterion)
    assert best.lags <= 3
    for delay, (first, last) in zip(best.delays, [(2, 2), (7, 8)], strict=True):
        assert delay <= first and last < delay + best.lags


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
    log = as_log(noisy, [0], [1], None)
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
def test_every_auto_runs_at_the_noise_and_stores_its_period(tmp_path, command):
    table = pd.DataFrame(fast_log(0), columns=["y", "u"]).assign(t=np.arange(4000) / 100)
    table.to_csv("log.csv", index=False)
    arguments = ["fit", "log.csv", "--outputs", "y", "--inputs", "u", "--time", "t"]
    arguments += ["--kernel", "linear", "--max-points", "200"]
    rough = ["--lags", "1", "--delay", "0", "--sensor-std", "0"]
    assert re.search(r"oversampled: .*--every \d+", command(*arguments, *rough, "--out", "plain"))
    printed = command(*arguments, "--every", "auto", "--out", "fit")
    summary = json.loads((tmp_path / "fit" / "summary.json").read_text())
    every = summary["every"]
    assert every >= 5 and summary["period"] == pytest.approx(every / 100)
    assert f"is {every} rows, a period of {every / 100:g}" in printed
    assert summary["rmse"] < 0.0075 and summary["free_run_coverage"][0] > 0.85
    predictions = pd.read_csv("fit/predictions.csv")
    assert set(np.diff(predictions.row)) == {every}
    np.testing.assert_allclose(predictions.y, table.y[predictions.row])
    with pytest.warns(lt.DataWarning, match=f"period of {every / 100:g}.*one of 0.001"):
        lt.run(Lag(), "random", steps=1, period=0.001, start_from="fit")


@pytest.mark.parametrize(
    ("every", "message"),
    [(0, "every"), ("often", "auto"), (300, "of 300 rows each"), (5000, "longer than any stretch")],
)
def test_a_bad_every_is_refused(every, message):
    with pytest.raises(lt.LocalTorchError, match=message):
        lt.fit(fast_log(0), [0], [1], every=every)
