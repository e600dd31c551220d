import json

import numpy as np
import pandas as pd
import pytest
from gpytorch.kernels import RBFKernel
from helpers import ROOT

import local_torch as lt
from local_torch.diagnostics.baseline import baselines
from local_torch.fitting import score
from local_torch.fitting.result import shortcomings
from local_torch.settings import Settings


def record(rows=200, seed=0, delay=0, bend=0.0, noise=0.01):
    """A damped oscillator whose position alone is measured."""
    rng = np.random.default_rng(seed)
    u, y = rng.uniform(-1, 1, rows + 8).repeat(rng.integers(1, 5, rows + 8))[: rows + 8], [0.0] * 8
    for t in range(7, rows + 7):
        y.append(1.4 * y[t] - 0.7 * y[t - 1] - bend * y[t] ** 3 + 0.3 * u[t - delay])
    readings = np.array(y[8:]) + noise * rng.standard_normal(rows)
    return pd.DataFrame({"t": np.arange(rows), "y": readings, "u": u[8:]})


@pytest.mark.parametrize(("delay", "bend"), [(3, 0.0), (-1, 0.15)])
@pytest.mark.slow
def test_timing_and_kernel_are_found(delay, bend):
    training, test = (record(seed=seed, delay=delay, bend=bend) for seed in [0, 1])
    result = lt.fit(training, ["y"], ["u"], test=test)
    choice = result.choice
    earliest = choice.delay - choice.own_input
    assert choice.lags > 1 and earliest <= delay < earliest + choice.lags
    assert (choice.kernel == "linear") == (bend == 0)
    assert result.errors["model"][0] < 0.016
    assert result.errors["model"][0] < (0.3 if bend else 1.1) * result.errors["linear"][0]
    table = result.predictions
    inside = np.mean(np.abs(table.y_predicted - table.y) < 1.96 * table.y_std)
    assert result.coverage == [inside] and inside > 0.85


@pytest.mark.slow
def test_a_dead_time_beyond_the_explorers_reach_is_found():
    table = record(430).assign(u=lambda t: t.u.shift(-30))[:400]
    result = lt.fit(table, "y", "u", kernel="linear")
    assert result.choice.delay <= 30 < result.choice.delay + result.choice.lags
    assert result.errors["model"][0] < 0.016


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::local_torch.DataWarning")
@pytest.mark.parametrize("sign", [1, -1])
def test_a_controllers_answer_is_not_taken_for_the_cause_of_a_reading(sign):
    rng, x, integral, rows = np.random.default_rng(0), 0.0, 0.0, []
    for dither in rng.normal(0, 0.1, 300):
        y = x + rng.normal(0, 0.02)
        integral += 0.15 * y
        rows.append((y, u := sign * (dither - 1.5 * y - integral)))
        x = 0.9 * x + 0.2 * sign * u + rng.normal(0, 0.08)
    result = lt.fit(np.array(rows), [0], [1], kernel="linear")
    first_step = result.model.step_response([0], [0], 2)[0].ravel()[0]
    assert not result.choice.own_input and first_step == pytest.approx(0.2 * sign, rel=0.4)


def test_no_explorer_of_a_fit_searches_for_its_structure(tmp_path, command):
    record(80).to_csv("log.csv", index=False)
    chosen = lt.fit("log.csv", "y", "u", lags="auto", delay="auto", kernel="linear")
    assert chosen.choice.lags > 1 and not chosen.explorer.problem.searched
    fixed = ["--lags", 1, "--delay", 0, "--kernel", "linear"]
    command("fit", "log.csv", "--outputs", "y", "--inputs", "u", *fixed, "--out", "fit")
    problem = json.loads((tmp_path / "fit" / "summary.json").read_text())["problem"]
    assert (problem.get("lags", 1), problem.get("delay", 0)) == (1, 0)


def test_a_delay_per_output_and_input_can_be_given():
    table = record(120).assign(z=record(120, delay=3).y)
    result = lt.fit(table, ["y", "z"], "u", lags=2, delay=[[0], [3]], kernel="linear")
    assert result.choice.delay == ((0,), (3,)) and max(result.errors["model"]) < 0.016


def test_the_test_influences_nothing():
    first, second = (
        lt.fit(record(80), "y", "u", test=test, kernel="linear")
        for test in [record(60, seed=1), 5 * record(90, seed=2, delay=4)]
    )
    assert first.choice == second.choice
    np.testing.assert_array_equal(first.model.fit.parameters, second.model.fit.parameters)


@pytest.mark.slow
def test_held_out_rows_influence_no_choice_and_no_score():
    table, options = record(100), {"kernel": "linear", "start": 5}
    altered = table.assign(y=np.where(table.t > 90, table.y + 1, table.y))
    first = lt.fit(table, "y", "u", **options)
    second = lt.fit(altered, "y", "u", **options)
    assert "do not rely on them" in second.warnings[-1]
    assert first.choice == second.choice and len(first.model) == 99
    np.testing.assert_allclose(first.predictions.y_predicted, second.predictions.y_predicted)


@pytest.mark.filterwarnings("ignore::local_torch.DataWarning")  # of the altered reading
def test_arrays_and_several_experiments():
    tables = [record(60, seed) for seed in range(3)]
    tables[1].loc[0, "y"] = tables[0].y.iloc[-1]  # which must not join them
    tables[2].loc[30, "u"] = np.nan
    fixed = {"lags": 2, "delay": 0, "own_input": False, "kernel": "linear", "test": record(seed=5)}
    named = lt.fit(tables, ["y"], ["u"], time="t", **fixed)
    fixed["test"] = fixed["test"].to_numpy()
    by_position = lt.fit([table.to_numpy() for table in tables], [1], [2], **fixed)
    assert named.errors == by_position.errors
    assert len(named.model) == 176 and len(named.model.data.used) == 172


def test_the_linear_baseline_is_least_squares_on_the_same_window():
    fixed = {"lags": 2, "delay": 2, "own_input": False, "kernel": "linear", "sensor_std": 0}
    model = lt.fit(record(60, delay=2, noise=0), "y", "u", **fixed).model
    baseline = baselines(model.learnt, model.learnt.trusted.used)["linear"]
    np.testing.assert_allclose(baseline.slopes[:, 0], [0.4, -0.7, 0, 0.3, 0, 0], atol=1e-9)


@pytest.mark.slow
def test_the_command_stores_a_model_whose_free_run_is_in_the_table(tmp_path, command):
    for seed, name in enumerate(["a", "b", "test"]):
        record(70, seed, delay=1).rename(columns={"y": "=y"}).to_csv(f"{name}.csv", index=False)
    arguments = ["fit", "a.csv", "b.csv", "--outputs", "=y", "--inputs", "u", "--time", "t"]
    arguments += [
        "--test",
        "test.csv",
        "--start",
        "6",
        "--lags",
        "2",
        "--no-own-input",
        "--out",
        "fit",
    ]
    printed = command(*arguments)
    assert "Chosen: lags 2, delay" in printed and "no change" in printed
    table, test = pd.read_csv("fit/predictions.csv"), record(70, 2, delay=1)
    assert list(table) == ["row", "'=y", "'=y_predicted", "'=y_std"]
    assert table.row.tolist() == list(range(6, 70))
    np.testing.assert_allclose(table["'=y"], test.y[6:])
    model = lt.Explorer.load("fit/explorer.ckpt").model
    means = model.rollout(model.state_after(test.y[:6], test.u[:5]), test.u[5:-1].to_numpy())[0]
    np.testing.assert_allclose(table["'=y_predicted"], means[:, 0], atol=1e-9)
    summary = json.loads((tmp_path / "fit" / "summary.json").read_text())
    assert summary["rmse"] == pytest.approx(
        np.sqrt(np.mean((means[:, 0].numpy() - test.y[6:]) ** 2))
    )
    assert "never overwritten" in command(*arguments, code=2)
    assert "wrote" in command("export", "fit", "--format", "casadi")
    assert "report" in command("report", "fit")


def test_a_loss_to_a_baseline_is_said(command):
    record(80).to_csv("log.csv", index=False)
    record(40, seed=1).assign(y=0.0).to_csv("stuck.csv", index=False)
    columns = ["--outputs", "y", "--inputs", "u", "--lags", "2", "--kernel", "linear"]
    printed = command("fit", "log.csv", *columns, "--test", "stuck.csv", "--out", "fit")
    assert "The model loses to predicting no change on y" in printed
    assert "The 95% bands hold only" in printed
    errors = {"model": [None, 1.0], "no change": [3.0, 2.0], "linear": [2.0, None]}
    assert shortcomings(errors, [1, 1], ["a", "b"]) == [
        "The model loses to linear least squares on a: it diverges against 2."
    ]


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (record(15), {}, "needs 16 transitions"),
        (record(), {"lags": 6, "start": 3}, "start is 3"),
        (record(), {"test": record(5), "start": 10}, "test is too short"),
        (record(), {"lags": 0}, "lags"),
        (record(), {"delay": "long"}, "delay"),
        (record(), {"kernel": "linaer"}, "Did you mean"),
        (record(), {"holdout": 1}, "holdout"),
        (record().rename(columns={"y": "Y1"}), {}, "no column 'y'"),
        (record().assign(y="text"), {}, "'text' in 'y' is not a number"),
        (record().assign(y=np.inf), {}, "no reading"),
        ([record(), record().assign(t=lambda d: 2 * d.t)], {"time": "t"}, "one period"),
        ([], {}, "a log must be"),
        (3, {}, "a log must be"),
    ],
)
def test_bad_input_is_refused_and_leaves_nothing(tmp_path, data, options, message):
    with pytest.raises(lt.LocalTorchError, match=message):
        lt.fit(data, ["y"], ["u"], folder=tmp_path / "fit", **options)
    assert not (tmp_path / "fit").exists()


def test_a_fit_builds_one_explorer_and_warns_once(monkeypatch):
    built, table = [], record(80)
    table.loc[30, "y"] = -9999

    class Counted(lt.Explorer):
        def __init__(self, *arguments, **settings):
            built.append(self)
            super().__init__(*arguments, **settings)

    monkeypatch.setattr("local_torch.fitting.search.Explorer", Counted)
    with pytest.warns(lt.DataWarning, match="row 30,") as caught:
        result = lt.fit(table, "y", "u", kernel="linear")
        assert result.model.problem.region.low[0] > -9
    assert built == [result.explorer] and len(caught) == 1


@pytest.mark.filterwarnings("ignore::local_torch.DataWarning")
def test_a_model_that_runs_better_so_learns_the_steps_at_a_stop_and_still_halts(tmp_path):
    rng, upper, y = np.random.default_rng(1003), 0.5, [0.5]
    u = rng.uniform(0, 1, 20).repeat(12)
    for applied in u[:-1]:  # a hidden tank spills into the measured one, which overflows too
        inflow = 0.15 * upper + max(upper - 0.65, 0) + rng.normal(0, 0.002)
        y.append(min(0.85 * y[-1] + inflow, 0.7))
        upper = 0.85 * min(upper, 0.65) + 0.15 * applied
    fixed = {"lags": 2, "delay": 0, "own_input": False, "kernel": "smooth", "sensor_std": 0}
    result = lt.fit(np.c_[y, u], [0], [1], every=1, folder=tmp_path, **fixed)
    assert result.choice.learn_stops and "are learnt as true" in result.warnings[-1]
    for model in [result.model, lt.Explorer.load(tmp_path / "explorer.ckpt").model]:
        assert model.learnt.count == len(u) - 2
        assert model.step(np.array([[0.7, 0.6, 1, 1]]))[0, 0] == 0.7


@pytest.mark.filterwarnings("ignore::local_torch.DataWarning")
def test_the_baseline_learns_the_steps_at_a_stop_that_the_model_sets_aside():
    u, y = np.random.default_rng(0).uniform(0, 1, 30).repeat(5), [0.5]
    for applied in u[:-1]:
        y.append(min(0.8 * y[-1] + 0.2 * applied, 0.7))
    fixed = {"lags": 1, "delay": 0, "own_input": False, "kernel": "linear", "sensor_std": 0}
    wary, plain = (lt.fit(np.c_[y, u], [0], [1], robust=flag, **fixed) for flag in (True, False))
    assert wary.model.learnt.count < plain.model.learnt.count
    assert wary.errors["linear"] == pytest.approx(plain.errors["linear"])


@pytest.mark.filterwarnings("ignore::local_torch.DataWarning")
@pytest.mark.parametrize(("column", "row"), [("u", 30), ("y", 0), ("u", 110)])
def test_a_sentinel_spoils_neither_the_region_nor_the_score(column, row):
    table = record(120)
    table.loc[row, column] = -9999
    result = lt.fit(table, "y", "u", lags=2, delay=0, kernel="linear", start=5)
    assert result.model.problem.region.low.min() > -9 and result.errors["model"][0] < 0.02


def test_of_a_test_log_only_absurd_readings_are_left_out():
    test = record(100, seed=1)
    test.loc[[40, 70], "y"] = -9999, test.y[70] - np.sign(test.y[70])
    fixed = {"lags": 2, "delay": 0, "own_input": False, "kernel": "linear"}
    result = lt.fit(record(80), "y", "u", test=test, **fixed)
    table = result.predictions
    assert table.row.tolist() == list(range(10, 100)) and table.row[table.y.isna()].tolist() == [40]
    assert result.errors["model"][0] == pytest.approx(89**-0.5, rel=0.1)


@pytest.mark.slow
def test_a_real_record_beats_both_baselines():
    path = ROOT.parent / "shared" / "data" / "coupled_drives.csv"
    if not path.exists():
        pytest.skip("the coupled drives record is not on this machine")
    table = pd.read_csv(path)
    result = lt.fit(table[:400], "z11", "u11", test=table[400:], kernel="smooth")
    assert result.warnings == [] and result.errors["model"][0] < 0.6 * result.errors["linear"][0]


def test_outputs_that_are_not_coupled_ignore_each_other(tmp_path):
    """In the data the second follows the first, and an uncoupled model must not use that."""
    table = record(80).assign(z=lambda t: t.y.shift(fill_value=0) + np.cos(t.t) / 100)
    fixed = {"lags": 2, "delay": 0, "own_input": False, "kernel": "rq_linear", "sensor_std": 0}
    slopes = {}
    for coupled in [True, False]:
        folder = tmp_path / str(coupled)
        lt.fit(table, ["y", "z"], ["u"], coupled=coupled, folder=folder, robust=False, **fixed)
        with lt.Explorer.load(folder) as explorer:
            assert explorer.settings.coupled == coupled
            slopes[coupled] = explorer.model.dynamics.jacobian(np.zeros((1, 6)))[0]
    assert slopes[True][1, 0] > 0.5
    assert np.abs(slopes[False][1, [0, 2]]).max() < 0.01 > np.abs(slopes[False][0, [1, 3]]).max()
    with pytest.raises(lt.LocalTorchError, match="coupled=false does not work with a kernel"):
        lt.fit(table, ["y", "z"], ["u"], coupled=False, kernel=RBFKernel)


@pytest.mark.filterwarnings("ignore:hidden_state.*sensor_std=auto")  # true of the white model
def test_a_short_log_of_independent_outputs_is_also_tried_uncoupled(tmp_path):
    table = record(120).assign(z=record(120, seed=1).y, v=record(120, seed=1).u)
    lt.fit(table, ["y", "z"], ["u", "v"], kernel="linear", sensor_std=0, folder=tmp_path)
    trials = json.loads((tmp_path / "summary.json").read_text())["trials"]
    assert {trial["coupled"] for trial in trials} == {True, False}


@pytest.mark.filterwarnings("ignore::local_torch.DataWarning")
def test_two_outputs_are_fitted_from_too_few_rows_for_a_choice():
    rows = np.random.default_rng(0).uniform(-1, 1, (30, 4))
    choice = lt.fit(rows, [0, 1], [2, 3]).choice
    assert choice.lags == 1 and choice.coupled


@pytest.mark.slow
def test_a_long_log_gets_more_points_if_they_pay_and_none_are_given(monkeypatch):
    monkeypatch.setattr(score, "_SAMPLE_ROWS", 200)
    monkeypatch.setattr(Settings, "max_points", 30)
    u, y = np.random.default_rng(0).uniform(-1, 1, 700), [0.0]
    for applied in u[:-1]:
        y.append(0.5 * y[-1] + 0.5 * np.sin(5 * applied + 2 * y[-1]))
    options = {"lags": 1, "delay": 0, "own_input": False, "kernel": "rq_linear", "sensor_std": 0}
    chosen, given = (
        lt.fit(np.c_[y, u], [0], [1], **options, **more) for more in [{}, {"max_points": 30}]
    )
    assert (chosen.choice.max_points, given.choice.max_points) == (60, 30)
    assert chosen.errors["model"][0] < 0.5 * given.errors["model"][0]
