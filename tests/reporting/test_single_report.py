"""The verdict on one model, and the page of a run, an ask/tell folder and a fit."""

import dataclasses
import html
import re

import numpy as np
import pandas as pd
import pytest
from helpers import drive, samples, trained
from rigs import Tank
from scipy.signal import lfilter

import local_torch as lt
from local_torch.diagnostics.verdict import Verdict
from local_torch.reporting import run_figures
from local_torch.reporting.report import write_report
from local_torch.reporting.signals import signals
from local_torch.reporting.single import SingleReport

pytestmark = pytest.mark.filterwarnings("ignore::local_torch.DataWarning")
HOSTILE = '<script>document.title="ran"</script> $\\nope{$'
FIGURES = ["Outputs and inputs", "Predicted against measured", "Residuals", "still unsure"]


def page_of(folder):
    return html.unescape(
        re.sub(r'src="data:[^"]*"', "", (folder / "report" / "index.html").read_text())
    )


def test_a_good_model_passes_and_its_table_is_true(capsys):
    plant, model = lt.system("pendulum"), trained(count=120, reach=1).model
    text = model.summary()
    assert capsys.readouterr().out == text + "\n" and text.startswith("No fault")
    x, u, x_next = (part[90:] for part in samples(plant, 120))
    rows = Verdict.of(model.learnt).rows()
    no_change = np.sqrt(np.mean((x_next - x) ** 2, axis=0))
    np.testing.assert_allclose([row["no change_baseline"] for row in rows], no_change)
    in_sample = np.sqrt(np.mean((model.predict(x, u)[0].numpy() - x_next) ** 2, axis=0))
    assert (in_sample < [row["held_out_error"] for row in rows]).all()
    assert np.sqrt(np.mean([row["estimated_error"] ** 2 for row in rows])) == pytest.approx(
        model.estimated_error
    )


def test_under_noisy_sensors_a_good_model_does_not_lose_to_least_squares():
    """From one noisy reading of `0.9 x`, even the true equation misses by 1.35 times the noise."""
    problem = lt.Problem(lt.Box([-1, -1], [1, 1]), lt.Box([-1], [1]))
    rng, explorer = np.random.default_rng(0), lt.Explorer(problem)
    u = rng.uniform(-1, 1, 400)
    y = lfilter([0, 0.1], [1, -0.9], np.r_[u, 0]) + rng.normal(0, 0.1, 401)
    explorer.tell_many(y[:-1, None], u[:, None], y[1:, None])
    (row,) = Verdict.of(explorer.model.learnt).rows()
    assert row["held_out_error"] < min(0.115, row["linear_baseline"])


def test_a_model_is_not_passed_when_young_elsewhere_or_outdated():
    assert lt.Explorer(Tank.problem).model.summary().startswith("Too early")
    far = lt.run("rover", "random", steps=40).explorer.model.summary()
    assert far.startswith("Do not rely") and "Hardly any of its data" in far
    explorer, (x, u, x_next) = (
        trained(count=90, robust=False),
        samples(lt.system("pendulum"), 30, 5),
    )
    explorer.tell_many(x, u, x_next + 0.3)
    assert "bands hold only" in explorer.model.summary()


def test_an_ask_tell_folder_in_use_gets_its_page_and_is_left_alone(command, tmp_path):
    plant, folder = Tank(), tmp_path / "rig"
    problem = dataclasses.replace(plant.problem, names=[HOSTILE, "pump"])
    explorer = lt.Explorer(problem, "aprbs", folder=folder)
    assert "Too early" in command("report", folder)
    x, _ = drive(explorer, plant, plant.start(0), 40)
    explorer.tell(x, [0.5], [-9999])
    explorer.reset()
    x, _ = drive(explorer, plant, plant.start(1), 30)
    before = {path: path.read_bytes() for path in folder.glob("*.*")}
    printed, page = command("report", folder), page_of(folder)
    headline = explorer.model.summary().splitlines()[0]
    assert all(text in page for text in [headline, "71 transitions", "outlier", *FIGURES])
    assert headline in printed and "x0" not in page
    assert "<script" not in (folder / "report" / "index.html").read_text()
    assert before == {path: path.read_bytes() for path in folder.glob("*.*")}
    drive(explorer, plant, x, 1)

    level = signals(explorer, explorer.model.learnt).axes[0]
    lines = {line.get_label(): line for line in [*level.lines, *level.collections]}
    assert lines["limit"].get_ydata()[0] == 1.05 and lines["set aside"].get_xdata().tolist() == [40]
    assert [segment[0, 0] for segment in lines["reset or gap"].get_segments()] == [40.5]


def test_the_forecasts_are_those_of_a_model_that_has_not_seen_them():
    model = lt.run(Tank(), "aprbs", steps=60).explorer.model
    test = Verdict.of(model.learnt).held_out
    lines = {line.get_label(): line for line in run_figures.forecasts(test).axes[0].lines}
    x, u = np.split(model.data.points[45:], 2, axis=1)
    assert len(test.model.dynamics.posterior.factor.support) == 45
    np.testing.assert_allclose(
        lines["model"].get_ydata()[1:], lt.Model(test.model).rollout(x[0], u)[0][:, 0]
    )
    np.testing.assert_allclose(lines["no change"].get_ydata(), x[0, 0])


class Guessed(Tank):
    problem = dataclasses.replace(Tank.problem, prior=lambda x, u: 0.9 * x)
    opened = 0

    def __init__(self):
        Guessed.opened += 1

    def step(self, u):
        if len(self.visits) == 24:
            self.report()
        self.visits.append(u)
        return super().step(u)


def test_a_run_in_progress_is_reported_without_opening_its_plant(command, tmp_path):
    pages, plant = [], Guessed()
    plant.visits, opened = [], Guessed.opened

    def report():
        for code in [[], ["--prior", f"{__name__}:Guessed.problem.prior"]]:
            command("report", tmp_path / "r", *code)
            pages.append(page_of(tmp_path / "r"))

    plant.report = report
    lt.run(plant, "aprbs", steps=25, folder=tmp_path / "r")
    assert all("24 steps: in progress" in page and FIGURES[0] in page for page in pages)
    assert "cannot be judged here" in pages[0] and FIGURES[1] in pages[1]
    assert Guessed.opened == opened


@pytest.mark.slow
def test_a_fit_shows_its_free_run_and_its_baselines(tmp_path):
    x, u, _ = lt.run(Tank(), "aprbs", steps=100).explorer.transitions
    given = {"lags": 1, "delay": 0, "own_input": False, "kernel": "rq_linear"}
    result = lt.fit(np.c_[x, u], [0], [1], folder=tmp_path, **given)
    write_report(tmp_path)
    expected = ["A fit to 99", "The free run", f"{result.errors['linear'][0]:.3g}", *FIGURES]
    assert all(text in page_of(tmp_path) for text in expected)


@pytest.mark.parametrize("name", ["level\n(cm)", 'level, "A"\r\n1', "level\r1"])
def test_a_name_with_a_line_break_keeps_its_free_run(monkeypatch, tmp_path, name):
    x, u, _ = lt.run(Tank(), "aprbs", steps=60).explorer.transitions
    given = {"lags": 1, "delay": 0, "own_input": False, "kernel": "linear"}
    log = pd.DataFrame({name: x[:, 0], "pump": u[:, 0]})
    result = lt.fit(log, [0], [1], folder=tmp_path, **given)
    monkeypatch.setattr(run_figures, "stored_free_run", lambda *drawn: drawn)
    names, table = SingleReport(tmp_path, {})._stored_free_run()
    assert list(names) == [name]
    np.testing.assert_array_equal(table, result.predictions)
