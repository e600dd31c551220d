"""Constraints, zones, prices and schedules in a config, and in what a run stores."""

import json
from dataclasses import replace

import numpy as np
import pytest
import yaml

import local_torch as lt
from local_torch.cli.config import Composer, experiment_of
from local_torch.storage.files import read_document

PLANT = """
import numpy as np
import local_torch as lt

class Room(lt.System):
    names = ["room", "a", "b"]
    problem = lt.Problem(lt.Box([0, 0, 0], [2, 1, 1]), lt.Box([0, 0], [1, 1]), lags=1, delay=0)
    calls_left = np.inf

    def dynamics(self, x, u):
        return 0.7 * x + 0.3 * u.sum(-1, keepdims=True)

    def step(self, u):
        Room.calls_left -= 1
        if Room.calls_left < 0:
            raise KeyboardInterrupt
        return super().step(u)

def power(x, u):
    return u.square().sum(-1)

def cost(x, u, wanted):
    return (x[..., 0] - wanted).square()
"""
DAY = "hour,fuse,low,price\n0,1.2,0.5,1\n1,0.9,0.7,3\n2,1.1,0.6,2\n"
FUSE = np.repeat([1.2, 0.9, 1.1], [6, 6, 6])


def table(column):
    return f"{{path:day.csv,column:{column},time:hour,period:600}}"


@pytest.fixture
def room(command, tmp_path):
    (tmp_path / "heated_room.py").write_text(PLANT)
    (tmp_path / "day.csv").write_text(DAY)
    (tmp_path / "system").mkdir()
    (tmp_path / "system" / "room.yaml").write_text("_target_: heated_room.Room\n")
    import heated_room

    heated_room.Room.calls_left = np.inf
    return heated_room.Room


def composed(*overrides):
    return experiment_of(Composer("config", ".").compose(["system=room", *overrides]))[0]


def test_names_zones_and_tables_reach_the_problem_and_the_goal(room):
    experiment = composed(
        f"problem.constraints=[{{weights:{{a:1,b:1}},high:{table('fuse')}}}]",
        f"problem.limits={{low:[-inf],high:[{table('price')}]}}",
        f"track.setpoint={{room:{{low:{table('low')},high:1}}}}",
        f"+track.price.b={table('price')}",
        "track.input_target={a:0.2}",
    )
    problem = experiment.problem_of(room())
    assert problem.constraints[0].high == FUSE[:13].tolist()
    assert problem.limits.high[::6, 0].tolist() == [1, 3, 2]
    goal = lt.Track(**experiment.track_options).for_problem(problem)
    assert goal.zone[::6, :, 0].tolist() == [[0.5, 1], [0.7, 1], [0.6, 1]]
    assert goal.prices[::6].tolist() == [[0, 1], [0, 3], [0, 2]] and goal.targets[0, 0] == 0.2


def test_a_plants_own_constraint_outlasts_new_names(room):
    plant = room()
    plant.problem = replace(plant.problem, constraints=[lt.Constraint({"u1": 2}, high=1)])
    for overrides, label in [([], "2 b"), (["problem.names=[b,c,d]"], "2 d")]:
        assert composed(*overrides).problem_of(plant).bounds.labels[-1] == label


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("problem.constraints=[{weights:{c:1},high:1}]", "'c'; choose from a, b, room"),
        ("problem.constraints=[{weights:[1,1],high:1}]", "must cover the 3"),
        ("problem.constraints=[{weights:{a:1,b:1},low:2.5}]", "keep the bounds on a + b"),
        ("problem.constraints={weights:{a:1},high:1}", "must be a list"),
        ("problem.constraints=[{function:heated_room.none,high:1}]", "cannot import"),
        ("track.setpoint=[0.5,0.7]", "{low: 0.5, high: 0.7}"),
        ("track.setpoint=1 track.price.a=2", "write it as +track.price.a=2"),
        ("track.setpoint=1 track.price={room:2}", "'room'; choose from a, b"),
        ("track.setpoint={low:0} track.setpoint=[1]", "'~track.setpoint' '+track.setpoint=[1]'"),
        ("track.setpoint={path:none.csv,column:a}", "track.setpoint in none.csv: cannot read"),
        ("track.setpoint={path:day.csv,column:low} period=900", "add `time: hour`"),
        ("strategy=minimize strategy.cost=heated_room.cost strategy.price={c:1}", "'c'"),
    ],
)
def test_bad_input_is_refused_before_anything_moves(room, command, tmp_path, arguments, cause):
    room.calls_left = 0
    assert cause in command("-cd", ".", "system=room", *arguments.split(), code=2)
    assert room.calls_left == 0 and not list(tmp_path.glob("outputs/runs/*/*"))


def test_a_value_of_another_form_is_replaced_as_the_message_says(room):
    words = ["track.setpoint={low:0}", "~track.setpoint", "+track.setpoint=[1]"]
    assert composed(*words).track["setpoint"] == [1]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::local_torch.RiskWarning", "ignore::local_torch.DataWarning")
@pytest.mark.parametrize(
    "goal",
    [
        f"steps=8 track.steps=10 track.setpoint={{low:{table('low')},high:1}} track.price={{a:1}}",
        "steps=18 strategy=minimize strategy.cost=heated_room.cost "
        f"strategy.schedules={{wanted:{table('low')}}}",
    ],
    ids=["track", "minimize"],
)
def test_a_run_resumes_exactly_with_the_rows_that_it_began_with(room, command, tmp_path, goal):
    fuse = f"{{weights:{{a:1,b:1}},high:{table('fuse')}}}"
    words = ["-cd", ".", "system=room", "seed=1000", "plots=false", *goal.split()]
    words.append(f"problem.constraints=[{fuse},{{function:heated_room.power,high:0.8}}]")
    command(*words, "hydra.run.dir=whole")
    room.calls_left = 12
    command(*words, "hydra.run.dir=cut", code=130)
    room.calls_left = np.inf
    (tmp_path / "day.csv").unlink()
    assert "18 steps" in command("resume", "cut", "-cd", ".")
    whole, cut = ((tmp_path / name / "steps.csv").read_text() for name in ["whole", "cut"])
    assert whole == cut
    assert "wrote" in command("export", "cut", "--format", "casadi")
    own = [lt.Constraint("heated_room.power", high=0.8)]
    with lt.Explorer.load("cut", strategy="random", constraints=own) as explorer:
        u = explorer.transitions[1]
    assert (u.sum(1) <= FUSE).all() and (np.square(u).sum(1) <= 0.8).all()
    assert len(lt.run(room(), "random", steps=1, start_from="cut").explorer.sources) > 10


def test_python_takes_the_same_keys_and_names_a_table_that_has_changed(room, tmp_path):
    high = {"path": tmp_path / "day.csv", "column": "fuse"}
    constraints = [{"weights": {"a": 1, "b": 1}, "high": high}, lt.Constraint({"a": 1}, low=0.1)]
    options = {"steps": 4, "problem": {"constraints": constraints}, "folder": "run", "resume": True}
    u = lt.run(room(), "random", seed=1000, **options).explorer.transitions[1]
    assert (u.sum(1) <= [1.2, 0.9, 1.1, 1.1]).all() and (u[:, 0] >= 0.1).all()
    assert lt.run(room(), "random", seed=1000, **options).steps == 4
    (tmp_path / "day.csv").write_text(DAY.replace("0.9", "0.8"))
    with pytest.raises(lt.LocalTorchError, match=r"another problem.constraints.0.high in .*day"):
        lt.run(room(), "random", seed=1000, **options)


@pytest.mark.slow
def test_a_sweep_over_tables_is_named_by_them_and_keeps_their_rows(room, command, tmp_path):
    bounds = ",".join(f"[{{weights:{{a:1}},high:{table(name)}}}]" for name in ["low", "fuse"])
    words = ["-m", "-cd", ".", "system=room", "strategy=random", "steps=3", "seed=1000"]
    words += [f"problem.constraints={bounds}", "hydra/launcher=basic", "hydra.sweep.dir=sweep"]
    printed = command(*words)
    assert "2 jobs" in printed and '"column": "low"' in printed
    jobs = json.loads((tmp_path / "sweep" / "sweep.json").read_text())["jobs"]
    assert sorted(rows[0][0] for job in jobs.values() for rows in job["tables"].values()) == [
        0.5,
        1.2,
    ]
    (tmp_path / "day.csv").write_text(DAY.replace("0.9", "0.8"))
    assert "high in day.csv" in command(*words, code=2)


@pytest.mark.parametrize(
    ("system", "setpoint", "today"),
    [
        ("toy", [1, 2], [1, 2, 2]),
        ("toy", {"x0": [1, 2]}, {"x0": [1, 2, 2]}),
        ("pendulum", [1, 2], [1, 2]),
        ("pendulum", [[0, 1], [1, 2]], [[0, 1], [1, 2], [1, 2]]),
    ],
)
def test_a_config_of_format_4_is_the_one_that_its_command_makes_today(
    tmp_path, system, setpoint, today
):
    lt.run(system, "random", steps=1, folder=tmp_path / "a")
    old = {
        "setpoint": setpoint,
        "outputs": None,
        "weights": None,
        "move_weight": 0.1,
        "learn": True,
    }
    config = read_document(tmp_path / "a" / "config.yaml") | {"strategy": {"name": "track"} | old}
    (tmp_path / "a" / "config.yaml").write_text(yaml.safe_dump(config | {"format": 4}))
    minimize = config | {"strategy": {"name": "minimize", "cost": "own.cost", "learn": True}}
    jobs = {"a": config, "not begun": config, "c": minimize}
    (tmp_path / "sweep.json").write_text(json.dumps({"format": 4, "jobs": jobs}))

    def strategy(*words):
        return dict(Composer("config", None).compose(list(words)).strategy)

    jobs = read_document(tmp_path / "sweep.json")["jobs"]
    assert read_document(tmp_path / "a" / "config.yaml") == jobs["a"] == jobs["not begun"]
    assert jobs["a"]["strategy"] == strategy("strategy=track") | {"setpoint": today}
    assert jobs["c"]["strategy"] == strategy("strategy=minimize", "strategy.cost=own.cost")
