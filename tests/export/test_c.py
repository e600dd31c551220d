import copy
import ctypes
import functools
import re
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import process_control
import pytest
from constrained_plants import SurgeTank, TwoValves
from devices import ARDUINO
from embedded import InC, on_cortex_m4
from heaters import FUSE, GAP, course, heaters, informed
from helpers import ROOT, trained
from lagging import Oven
from measuring import Unavailable, driven
from process_task import Tracking, performed
from processes import InverseResponse, Lag, Neutralisation, Room

import local_torch as lt
from local_torch.experiment.stored import Stored
from local_torch.export.c.folder import export_c
from local_torch.export.c.network import compressed

PREDICTING, SAFE, BAD_ARGUMENT = 1, 2, 4
STRICT = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror"]
SANITIZED = ["-O1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings(
        "ignore::local_torch.RiskWarning", "ignore::local_torch.DataWarning"
    ),
]


def exported(explorer, folder):
    folder.mkdir(exist_ok=True)
    explorer.save(file := folder / "explorer.ckpt")
    export_c(Stored.at(file), explorer, folder / "c")
    return folder / "c"


def built_and_run(folder, source, *flags):
    program = folder.parent / "program"
    command = ["cc", *STRICT, *flags, "-I", folder, "-I", folder / "examples", source]
    subprocess.run([*command, folder / "controller.c", "-lm", "-o", program], check=True)
    return subprocess.run([program], check=True, capture_output=True, text=True).stdout


def changed(kind, **changes):
    plant = kind()
    plant.problem = replace(plant.problem, **changes)
    return plant


@functools.cache
def _explored_lag(**changes):
    plant = changed(Lag, safe_input=[0.1], **changes)
    explorer = lt.Explorer(plant.problem, "lookahead")
    driven(explorer, plant, plant.start(0), 80)
    return explorer


@pytest.fixture(scope="module")
def lag_folder(tmp_path_factory):
    return exported(_explored_lag(), tmp_path_factory.mktemp("lag"))


@pytest.fixture(scope="module")
def two_lags(tmp_path_factory):
    plant = InverseResponse()
    explorer = lt.Explorer(plant.problem, "aprbs")
    driven(explorer, plant, plant.start(0), 120)
    return explorer, exported(explorer, tmp_path_factory.mktemp("two_lags"))


def at_rest(folder, setpoint=0.5):
    plant = Lag()
    controller = InC(folder, x := plant.start(1), [0.5])
    controller.aim([setpoint])
    return controller, plant, driven(controller, plant, x, 30)


def test_the_compressed_model_is_within_the_models_own_uncertainty():
    learnt = trained(count=80).model.learnt
    dynamics, points = learnt.dynamics, learnt.region_points(200, seed=9)
    changes = learnt.problem.difference(dynamics.step(points), points[:, :2])
    networks, features = compressed(learnt), dynamics.posterior.features(points)
    ours = np.transpose([network(features) for network in networks]) * dynamics.scale[:2]
    assert (np.mean((ours - changes) ** 2 / dynamics.variance(points), axis=0) < 1).all()
    assert len(networks[1].units) > 0  # gravity is no straight line


@pytest.fixture(scope="module")
def bent(tmp_path_factory):
    explorer, *_ = process_control.explored("pH", 1000)
    return exported(explorer, tmp_path_factory.mktemp("bent"))


def test_it_comes_back_from_beyond_the_limits(bent):
    plant = Neutralisation()
    plant.start(0)
    x = [plant.step(np.array([25.0])) for _ in range(40)][-1]
    controller = InC(bent, x, [25])
    controller.aim([7])
    assert x > 10.4 and course(controller, plant, x, 60)[0][-1] == pytest.approx(7, abs=0.1)


def test_a_large_step_on_a_bent_plant_does_not_overshoot(bent):
    plant = Neutralisation()
    controller = InC(bent, x := plant.start(0), [15.6])
    x = driven(controller, plant, x, 30)
    controller.aim([8.5])
    assert course(controller, plant, x, 30)[0].max() == pytest.approx(8.5, abs=0.15)


def test_a_setpoint_is_reached_and_a_load_leaves_no_offset(lag_folder):
    controller, plant, x = at_rest(lag_folder, 0.7)
    plant.is_loaded = True
    outputs, inputs = course(controller, plant, x, 120)
    assert outputs[-40:].mean() == pytest.approx(0.7, abs=0.01)
    assert inputs.min() >= 0 and inputs.max() <= 1 and not any(controller.statuses)


def test_a_setpoint_beyond_a_limit_is_held_inside_it_and_rates_are_kept(tmp_path):
    explorer = _explored_lag(max_input_change=0.05)
    explorer.update_problem(limits=lt.Box([0], [0.7]))
    controller, plant, x = at_rest(exported(explorer, tmp_path))
    controller.aim([0.9])
    outputs, inputs = course(controller, plant, x, 150)
    assert outputs.max() < 0.7 and outputs[-30:].mean() > 0.66
    assert 0.049 < np.abs(np.diff(inputs[:, 0])).max() <= 0.05


@pytest.mark.parametrize("reading", [np.nan, np.inf, -9999, 0, "frozen"])
def test_a_failed_sensor_leads_to_the_prediction_then_to_the_safe_input_and_back(
    lag_folder, reading
):
    controller, plant, x = at_rest(lag_folder)
    controller.aim([0.7])
    inputs, outputs, false = [], [], x if reading == "frozen" else [reading]
    for _ in range(50):
        inputs.append(u := controller.ask(false))
        x = plant.step(u)
        outputs.append(plant.truth[0])
    statuses = controller.statuses[30:]
    assert statuses[6] == PREDICTING and outputs[25] == pytest.approx(0.7, abs=0.03)
    assert statuses[-1] == PREDICTING | SAFE and inputs[-1] == pytest.approx(0.1)
    assert course(controller, plant, x, 60)[0][-1] == pytest.approx(0.7, abs=0.02)
    assert controller.statuses[-1] == 0


def test_one_spike_does_not_move_the_input(lag_folder):
    controller, plant, x = at_rest(lag_folder)
    before = controller.ask(x)
    assert controller.ask(plant.step(before) + 5) == pytest.approx(before, abs=0.03)
    assert controller.statuses[-1] == PREDICTING


def test_a_plant_without_noise_that_rests_is_not_taken_for_frozen(lag_folder):
    plant = Lag()
    plant.sensor_std = 0
    controller = InC(lag_folder, x := plant.start(0), [0.5])
    for setpoint in [0.5, 0.7]:
        controller.aim([setpoint])
        x = driven(controller, plant, x, 400)
    assert not any(controller.statuses) and x == pytest.approx(0.7, abs=1e-3)


def test_a_useless_setpoint_is_named_and_the_last_one_stays(lag_folder):
    controller, plant, x = at_rest(lag_folder, 0.6)
    controller.aim([np.inf])
    assert course(controller, plant, x, 20)[0][-1] == pytest.approx(0.6, abs=0.02)
    assert controller.statuses[-1] == BAD_ARGUMENT


def test_shared_limits_are_kept_at_the_cost_that_track_has(tmp_path):
    plant = heaters(FUSE, GAP)
    explorer, x = informed(plant, lt.Track([45, 45]), 80)
    folder = exported(explorer, tmp_path)
    x = driven(explorer, plant, x, 50)
    controller, costs = InC(folder, x, explorer.transitions[1][-1]), []
    controller.aim(setpoint := [80, 30])
    explorer.switch(lt.Track(setpoint))
    for one in [explorer, controller]:
        outputs, inputs = course(one, copy.deepcopy(plant), x, 80)
        costs.append(np.square(outputs - setpoint).sum())
    assert 1.09 < inputs.sum(1).max() <= 1.1 and 12 < np.ptp(outputs, axis=1).max() <= 15
    assert costs[1] < 1.1 * costs[0]
    assert "passed" in built_and_run(folder, folder / "examples/self_test.c", *SANITIZED)


class CalmTank(SurgeTank):
    """Its inflow is steady while it is explored."""

    def change_load(self):
        if self.is_working:
            super().change_load()
        else:
            self.load = 0.5


def test_a_zone_spares_the_valve_and_can_be_moved(tmp_path):
    plant = changed(CalmTank, lags=1, delay=0)
    explorer = lt.Explorer(plant.problem, "lookahead")
    x = driven(explorer, plant, plant.start(0), 80)
    explorer.switch(lt.Track(lt.Box([0.3], [0.7])))
    folder, x = exported(explorer, tmp_path), driven(explorer, plant, x, 60)
    controller, plant.is_working = InC(folder, x, explorer.transitions[1][-1]), True
    ours, theirs = (course(one, copy.deepcopy(plant), x, 400) for one in [controller, explorer])
    assert np.abs(ours[0] - 0.5).max() < 0.23
    assert np.abs(np.diff(ours[1][:, 0])).sum() < 2 * np.abs(np.diff(theirs[1][:, 0])).sum()
    controller, plant.is_working = InC(folder, x, [0.5]), False
    move = functools.partial(controller.library.controller_set_zone, controller.state)
    assert move(0, ctypes.c_float(0.76), ctypes.c_float(0.8)) == 0
    assert move(0, ctypes.c_float(0.8), ctypes.c_float(0.2)) == BAD_ARGUMENT
    assert course(controller, plant, x, 200)[0][-1] == pytest.approx(0.78, abs=0.03)


def test_levels_holds_and_a_measured_disturbance(tmp_path):
    plant = changed(Room, min_hold={0: 3})
    explorer = lt.Explorer(plant.problem, "lookahead")
    x = driven(explorer, plant, plant.start(0), 200)
    explorer.switch(lt.Track(21))
    folder, x = exported(explorer, tmp_path), driven(explorer, plant, x, 60)
    controller, errors = InC(folder, x, explorer.transitions[1][-1]), []
    controller.aim([21])
    for one in [explorer, controller]:
        own, reading, rows = copy.deepcopy(plant), x, []
        for _ in range(200):
            u = one.ask(reading, own.disturbance())
            one.tell(reading, u, reading := own.step(u))
            rows.append([own.truth[0], u[0]])
        errors.append(np.abs(np.array(rows)[:, 0] - 21).mean())
    heater = np.array(rows)[:, 1]
    assert set(heater) == {0, 1} and np.diff(np.flatnonzero(np.diff(heater))).min() >= 3
    assert errors[1] < 1.1 * errors[0] and not any(controller.statuses)
    assert "passed" in built_and_run(folder, folder / "examples/self_test.c", *SANITIZED)


def test_an_unstable_plant_with_an_angle_is_held_on_any_turn(tmp_path):
    explorer, plant = trained(count=80), lt.system("pendulum")
    explorer.switch(lt.Track([np.pi, 0]))
    folder = exported(explorer, tmp_path)
    plant.start(0)
    for start, aim in [(np.pi + 0.3, np.pi), (-np.pi - 0.3, np.pi), (np.pi, 3 * np.pi + 0.2)]:
        controller = InC(folder, x := np.array([start, 0]), [0])
        controller.aim([aim, 0])
        path = np.array([x := plant.step_from(x, controller.ask(x)) for _ in range(120)])
        assert abs(plant.problem.difference(path[30:], np.array([aim, 0]))[:, 0].mean()) < 0.04
        assert not any(controller.statuses)


def test_a_fit_of_a_log_that_is_thinned_is_called_at_the_models_period(tmp_path, command):
    rng, rows, level = np.random.default_rng(0), [], 0.5
    for time, u in enumerate(rng.random(30).repeat(60)):
        rows.append([time / 10, level + 0.003 * rng.standard_normal(), u])
        level += (u - level) / 50
    lt.fit(np.array(rows), [1], [2], time=0, every=5, kernel="linear", folder="fit")
    assert "5 rows" in command("export", "fit", "--format", "c")
    sizes = (tmp_path / "fit/c/controller_sizes.h").read_text()
    assert "CONTROLLER_PERIOD 0.500000000 " in sizes and "CONTROLLER_EVERY 1\n" in sizes


def test_a_tight_rate_limit_behind_a_dead_time_costs_no_more_than_in_python(tmp_path):
    plant = changed(Oven, **Oven().structure)
    explorer = lt.Explorer(plant.problem, "lookahead")
    x = driven(explorer, plant, plant.start(0), 120)
    explorer.update_problem(max_input_change=0.01)
    explorer.switch(lt.Track(160))
    folder, x = exported(explorer, tmp_path), driven(explorer, plant, x, 100)
    u = explorer.transitions[1][-1]
    controllers = [InC(folder, x, u), Tracking(explorer)]
    ours, theirs = (performed(copy.deepcopy(plant), one, x, u) for one in controllers)
    assert ours.integral_error < 1.1 * theirs.integral_error and not ours.steps_outside


def test_a_plant_that_was_explored_too_fast_is_called_at_its_own_period(tmp_path):
    plant = changed(Lag, lags="auto", delay="auto", limits=None)
    plant.following = lambda state, u: state + (u - state) / 150
    explorer = lt.Explorer(plant.problem, "lookahead", period=0.1)
    driven(explorer, plant, plant.start(0), 1200)
    folder = exported(explorer, tmp_path)
    sizes = (folder / "controller_sizes.h").read_text()
    assert explorer.model.every > 1 and f"CONTROLLER_EVERY {explorer.model.every}\n" in sizes
    controller = InC(folder, x := plant.start(1), [0.5])
    controller.aim([0.7])
    assert course(controller, plant, x, 600)[0][-200:].mean() == pytest.approx(0.7, abs=0.01)
    assert "CONTROLLER_PERIOD 0.1" in sizes and not any(controller.statuses)


def test_it_stays_sound_over_a_million_steps_of_hostile_calls(two_lags):
    source = ROOT / "tests/export/endurance.c"
    assert built_and_run(two_lags[1], source, *SANITIZED, "-DSTEPS_TO_RUN=30000") == "sound\n"
    assert built_and_run(two_lags[1], source, "-O2", "-DSTEPS_TO_RUN=1000000") == "sound\n"


@pytest.mark.parametrize("flags", [SANITIZED, ["-O2", "-DCONTROLLER_DOUBLE"]])
def test_the_self_test_and_the_example_are_clean(two_lags, flags):
    folder = two_lags[1]
    assert "passed" in built_and_run(folder, folder / "examples/self_test.c", *flags)
    assert built_and_run(folder, folder / "examples/example.c", *flags).count("status 0") == 20


def test_the_self_test_fails_with_another_plants_data(two_lags, lag_folder, tmp_path):
    folder = shutil.copytree(two_lags[1], tmp_path / "c")
    shutil.copy(lag_folder / "examples/self_test_data.h", folder / "examples")
    with pytest.raises(subprocess.CalledProcessError) as failure:
        built_and_run(folder, folder / "examples/self_test.c")
    assert "FAILED" in failure.value.stdout


def test_it_fits_a_cortex_m4_and_passes_its_self_test_there(two_lags):
    try:
        board = on_cortex_m4(two_lags[1])
    except Unavailable as error:
        pytest.skip(str(error))
    print(f"instructions per step: {np.median(board['steps']):.0f}")
    assert board["failures"] == 0 and board["flash"] < 64_000 and board["ram"] < 16_000
    assert np.median(board["steps"]) < 150_000


@pytest.mark.skipif(not ARDUINO.exists(), reason="it needs the Arduino core")
def test_the_sketch_builds_for_an_arduino_mega(lag_folder, tmp_path):
    sketch, core = lag_folder / "examples/arduino/controller_sketch", ARDUINO / "cores/arduino"
    flags = ["-mmcu=atmega2560", "-DF_CPU=16000000L", "-Os", "-DDECIMAL_DIG=9", f"-I{core}"]
    flags += [f"-I{ARDUINO}/variants/mega", "-ffunction-sections", "-Wl,--gc-sections"]
    (main := tmp_path / "sketch.cpp").write_text(
        f'#include <Arduino.h>\n#include "{sketch}/controller_sketch.ino"\n'
    )
    own = [main, sketch / "controller.c", core / "main.cpp", core / "hooks.c"]
    wiring = [core / "wiring.c", core / "wiring_digital.c"]
    subprocess.run(["avr-gcc", *flags, *own, *wiring, "-lm", "-o", tmp_path / "a.elf"], check=True)
    assert b"controller_step" in (tmp_path / "a.elf").read_bytes()


def test_names_stay_text_and_the_solver_is_the_same_for_every_plant(tmp_path, lag_folder):
    names = ["a */ int x; /* ??/", "°C \\"]
    folder = exported(informed(changed(Lag, names=names), "lookahead", 80)[0], tmp_path)
    assert "passed" in built_and_run(folder, folder / "examples/self_test.c")
    sizes = (folder / "controller_sizes.h").read_text()
    assert "CONTROLLER_OUTPUT_A_INT_X 0" in sizes and sizes.isascii()
    assert (folder / "controller.c").read_bytes() == (lag_folder / "controller.c").read_bytes()
    assert not re.search(
        r"alloc\(|#include <(?!math|string)", (folder / "controller.c").read_text()
    )


def test_the_command_reports_and_keeps_what_is_the_users(tmp_path, command):
    _explored_lag().save("lag.ckpt")
    printed = command("export", "lag.ckpt", "--format", "c", "--output", "mine")
    assert re.search(r"kB of flash and .* kB of RAM", printed) and "Python's Track" in printed
    (example := tmp_path / "mine/examples/example.c").write_text("edited")
    command("export", "lag.ckpt", "--format", "c", "--output", "mine")
    assert example.read_text() == "edited"
    (tmp_path / "controller.c").write_text("mine")
    assert "overwritten" in command("export", "lag.ckpt", "--format", "c", "--output", ".", code=2)
    assert (tmp_path / "controller.c").read_text() == "mine"


def power(x, u):
    return u[..., 0] * u[..., 1]


@pytest.mark.parametrize(
    ("constraints", "strategy", "cause"),
    [
        ([], lt.Minimize(power), "Minimize"),
        ([], lt.Track([45, None], input_target={"q": 0.5}), "input_target"),
        ([], lt.Track([45, 45], price={"p": 1}), "price"),
        ([], lt.Track(lt.Box([[40, 40], [45, 45]], [[50, 50]] * 2)), "schedule of zones"),
        ([lt.Constraint(power, high=0.9)], "lookahead", "function"),
        ([lt.Constraint({"p": 1, "q": 1}, high=[1.5, 1.6, 1.7])], "lookahead", "schedule"),
    ],
)
def test_what_cannot_be_exported_is_refused_by_name(constraints, strategy, cause, command):
    informed(heaters(*constraints), strategy)[0].save("a.ckpt")
    assert cause in command("export", "a.ckpt", "--format", "c", code=2)


def test_a_model_that_is_refuted_is_not_exported(tmp_path):
    explorer = informed(changed(TwoValves, lags=1, delay=0), "lookahead", 6)[0]
    with pytest.raises(lt.LocalTorchError, match="not fit to export a controller"):
        exported(explorer, tmp_path)
    assert not (tmp_path / "c").exists()
