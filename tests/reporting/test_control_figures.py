"""What a report and a summary say of goals and constraints."""

import dataclasses
import json

import numpy as np
import pytest
from helpers import drive
from rigs import Tank

import local_torch as lt
from local_torch.experiment.tracking import Tracked
from local_torch.reporting.report import write_report
from local_torch.reporting.single import SingleReport

pytestmark = pytest.mark.filterwarnings(
    "ignore::local_torch.DataWarning", "ignore::local_torch.RiskWarning"
)
STEPS = np.arange(200)
SWING = -2 * 0.9**STEPS * np.cos(np.pi * STEPS / 10)
TANK = dataclasses.replace(Tank.problem, names=["level", "pump"], limits=None, lags=1, delay=0)


def figures(misses, found_at=None, period=None):
    moves = np.where(STEPS < 3, [[1.0], [np.nan]], [[0], [np.nan]]).T * (-1) ** STEPS[:, None]
    zone, none = np.full((200, 2, 1), 2.0), np.full((200, 2), np.nan)
    columns = zone, misses[:, None], moves.cumsum(0), moves, none, none, np.equal(STEPS, found_at)
    return Tracked(["y", "u", "d"], STEPS, *columns).figures(period)


def load(size, at):
    since = (STEPS - at).clip(0)
    return size * (0.9**since - 0.6**since)


def test_the_figures_of_a_step_response():
    output, inputs = figures(SWING)
    assert output["integral_absolute_error"] == pytest.approx(np.abs(SWING).sum())
    assert output["overshoot_%"] == pytest.approx(100 * 0.9**9 * np.cos(np.pi / 10))
    assert output["settling_steps"] == 24 and inputs["input_travel"] == 3
    assert figures(SWING, period=0.5)[0]["settling_time"] == "12 s"
    assert figures(SWING, period=900)[0]["settling_time"] == "360 min"
    assert figures(-2 * np.cos(STEPS / 7))[0]["settling_steps"] == "not settled"


@pytest.mark.parametrize("response", [SWING, -2 * 0.7**STEPS])
@pytest.mark.parametrize("size", [0.1, 3, -3, 300])
@pytest.mark.parametrize("found_at", [None, 63])
def test_a_later_load_counts_only_as_error(response, size, found_at):
    alone, loaded = figures(response)[0], figures(response + load(size, 60), found_at)[0]
    assert loaded.pop("integral_absolute_error") > alone.pop("integral_absolute_error")
    assert loaded == alone and "overshoot_%" in alone


def test_a_step_that_a_load_overtakes_has_no_overshoot():
    output = figures(-2 * 0.7**STEPS + load(3, 6), found_at=8)[0]
    assert output["settling_steps"] == "cut short by a load" and "overshoot_%" not in output


def drawn(report):
    figure = next(report.drawings())[-1]()
    return {axes.get_ylabel(): axes for axes in figure.axes}


def lines(axes, label):
    return [line.get_ydata() for line in axes.lines if line.get_label() == label]


def test_zones_prices_targets_and_moving_bounds_are_drawn_and_counted(tmp_path):
    fuse = lt.Constraint({"level": 1, "pump": 1}, high=3, name="fuse")
    limits = lt.Box([[-1]] * 14 + [[-2]], [[5]] * 15)
    problem, plant = dataclasses.replace(TANK, limits=limits, constraints=[fuse]), Tank()
    with lt.Explorer(problem, "aprbs", folder=tmp_path, period=3600) as explorer:
        x, _ = drive(explorer, plant, plant.start(0), 12)
        zone = lt.Box([0.8], [0.9])
        explorer.switch(lt.Track(zone, price={"pump": [1, 1, 3]}, input_target={"pump": 0.5}))
        x, _ = drive(explorer, plant, x, 4)
        explorer.update_problem(constraints=[dataclasses.replace(fuse, high=2)])
        drive(explorer, plant, x, 2)
    report, (x, u, _) = SingleReport(tmp_path, {}), explorer.transitions
    panels, (level, pump) = drawn(report), report.context()["tracking"]
    assert list(panels) == ["level", "pump", "fuse", "price"]
    assert panels["fuse"].get_xlabel() == "time (h)"
    assert lines(panels["level"], "limit")[0].tolist() == [-1] * 14 + [-2] * 4
    assert lines(panels["fuse"], "limit")[0].tolist() == [3] * 16 + [2] * 2
    np.testing.assert_allclose(panels["fuse"].lines[0].get_xydata(), np.c_[range(18), x + u])
    np.testing.assert_array_equal(lines(panels["pump"], "target"), [[np.nan] * 12 + [0.5] * 6])
    (band,) = panels["level"].collections[0].get_paths()
    np.testing.assert_allclose(band.get_extents().get_points(), [[12, 0.8], [17, 0.9]])
    outside = np.abs(x[12:] - x[12:].clip(0.8, 0.9))
    assert level["integral_absolute_error"] == pytest.approx(outside.sum()) and outside.any()
    assert level["setpoint"] == "0.8 to 0.9" and "overshoot_%" not in level
    assert pump["cost"] == pytest.approx(u[12:, 0] @ [1, 1, 3, 3, 3, 3])


def power(x, u):
    return x[..., 0] * u[..., 0]


def test_a_report_without_the_users_code_has_the_price_and_says_what_it_lacks(tmp_path):
    problem, plant = dataclasses.replace(TANK, constraints=[lt.Constraint(power, high=9)]), Tank()
    with lt.Explorer(problem, lt.Minimize(power, price={"pump": 2}), folder=tmp_path) as explorer:
        _, inputs = drive(explorer, plant, plant.start(0), 3)
    report = SingleReport(tmp_path, {})
    assert list(drawn(report)) == ["level", "pump", "price"]
    assert report.context()["tracking"][0]["cost"] == pytest.approx(2 * inputs.sum())
    assert "not drawn or counted" in report.context()["events"][-1]
    assert len(drawn(SingleReport(tmp_path, {"explorer": explorer}))) == 4


class Stubborn(lt.Plant):
    """Its level rises whatever is asked, and its pump stays open."""

    problem = dataclasses.replace(
        TANK,
        limits=lt.Box([[-1]] * 4, [[2], [2], [0.15], [2]]),
        constraints=[lt.Constraint(power, high=0.35, name="power")],
    )

    def start(self, seed):
        self.level = 0.0
        return self.level

    def step(self, u):
        self.level += 0.1
        return self.level

    def applied(self, u):
        return [1.0]


def test_a_run_counts_and_names_the_schedules_and_constraints_that_it_crossed(tmp_path):
    track = {"setpoint": 0.2, "steps": 2}
    result = lt.run(Stubborn(), "random", steps=3, track=track, folder=tmp_path / "run")
    summary = json.loads((tmp_path / "run" / "summary.json").read_text())
    assert result.steps_outside_limits == 3
    assert summary["limits_crossed"] == {"level": 1, "power": 2}
    assert summary["integral_absolute_error"] == {"level": pytest.approx(0.3)}
    assert summary["input_travel"] == {"pump": 0}
    events = SingleReport(tmp_path / "run", {}).context()["events"]
    assert "3 steps were outside the limits: level 1, power 2" in events
    assert "Not drawn" not in write_report(tmp_path).page.read_text()
