"""steps.csv as people and their programs read it."""

import csv
import dataclasses
import shutil
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, drive, samples
from rigs import Tank

import local_torch as lt

pytestmark = pytest.mark.filterwarnings("ignore::local_torch.DataWarning")
TANK = dataclasses.replace(Tank.problem, names=["level", "pump"], limits=None, lags=1, delay=0)


def test_it_has_times_names_and_goals_and_is_the_same_after_a_kill(tmp_path):
    plant, live, began = Tank(), tmp_path / "live", datetime.now(UTC).replace(microsecond=0)
    explorer = lt.Explorer(TANK, "aprbs", folder=live, period=0.1)
    explorer.tell_many([[0.1], [0.2]], [[0.5], [0.6]], [[0.2], [0.3]])
    x, _ = drive(explorer, plant, plant.start(0), 8)
    explorer.switch(lt.Track([0.4, 0.5, 0.6], input_target={"pump": 0.9}))
    x, _ = drive(explorer, plant, x, 1)
    explorer.tell(x, [0.5], x)  # an operator's step is none of the schedule's
    x, _ = drive(explorer, plant, x, 3)
    explorer.switch(lt.Track(lt.Box([[0.3], [0.2]], [[0.7], [np.inf]])))
    explorer.update_problem(inputs=lt.Box([0], [0.8]))  # which the earlier target does not fit
    drive(explorer, plant, x, 2)

    table, none = pd.read_csv(live / "steps.csv"), np.nan
    assert ",".join(table.columns[:8]) == "step,source,x0,u0,next_x0,load,skipped,health_x0"
    assert table.level.equals(table.x0) and table.pump.equals(table.u0)
    assert table.time.tolist() == [step / 10 for step in range(17)]
    ends = pd.to_datetime(table.ended_at, utc=True)
    assert ends[:2].isna().all() and ends[2:].between(began, datetime.now(UTC)).all()
    expected = [none] * 10 + [0.4, none, 0.5, 0.6, 0.6, none, none]
    np.testing.assert_array_equal(table.setpoint_level, expected)
    np.testing.assert_array_equal(table.zone_low_level[14:], [none, 0.3, 0.2])
    np.testing.assert_array_equal(table.zone_high_level[14:], [none, 0.7, none])
    killed = shutil.copytree(live, tmp_path / "killed")
    lt.Explorer.load(killed).close()
    assert (killed / "steps.csv").read_bytes() == (live / "steps.csv").read_bytes()


@pytest.mark.parametrize(
    ("names", "columns"),
    [
        (['a, "b"', "c\r\n(m)", "=1+1"], ['a, "b"', "c (m)", "'=1+1"]),
        (["Load", "time", "time"], ["Load_2", "time_2", "time_3"]),
        (["x1", "", "u0"], ["x1_2", "unnamed"]),
        (["'-a", "-a", "setpoint_-a"], ["'-a", "'-a_2", "setpoint_-a"]),
    ],
)
def test_any_name_is_one_column_of_text(tmp_path, names, columns):
    plant = lt.system("pendulum")
    explorer = lt.Explorer(dataclasses.replace(plant.problem, names=names), folder=tmp_path)
    x, u, x_next = (part[0] for part in samples(plant, 1))
    explorer.tell(x, u, x_next)
    header, row = csv.reader((tmp_path / "steps.csv").read_text().splitlines())
    assert header[13:-6] == columns and len(set(header)) == len(header) == len(row)
    assert float(row[13]) == x[0]
    np.testing.assert_array_equal(lt.Explorer.load(tmp_path).transitions[2], [x_next])


def test_a_row_that_lacks_a_cell_is_refused(tmp_path):
    lt.Explorer(TANK, folder=tmp_path).tell([0.1], [0.5], [0.2])
    path = tmp_path / "steps.csv"
    path.write_text(path.read_text().removesuffix(",\n") + "\n")
    with pytest.raises(lt.LocalTorchError, match="damaged at step 0"):
        lt.Explorer.load(tmp_path)


def test_a_simulation_has_its_own_time_and_no_clock(tmp_path):
    plant = lt.system("toy")
    plant.period = 900
    lt.run(plant, "random", steps=3, folder=tmp_path)
    table = pd.read_csv(tmp_path / "steps.csv")
    assert table.time.tolist() == [0, 900, 1800] and table.ended_at.isna().all()
    with pytest.raises(lt.LocalTorchError, match="period must be a number above 0"):
        lt.Explorer(TANK, period="15 min")


def test_an_old_journal_keeps_its_cells_and_may_be_given_a_period(tmp_path):
    folder = shutil.copytree(ROOT / "tests/data/release_0.4.0/run", tmp_path / "run")
    before = pd.read_csv(folder / "steps.csv", dtype=str)
    lt.Explorer.load(folder, period=2).close()
    lt.Explorer.load(folder).close()
    after = pd.read_csv(folder / "steps.csv", dtype=str)
    assert after.iloc[:, : before.shape[1]].equals(before) and after.time[3] == "6.0"
