"""With only the required keys set, a plant is safe and its data are true."""

import json
import re
import threading
import time as real_time
from contextlib import closing
from dataclasses import dataclass

import numpy as np
import pytest
import yaml
from plc import (
    BEAT,
    ENABLE,
    FOUND,
    LEVEL,
    PERIOD,
    SAFE,
    SECOND,
    VALVE,
    Plc,
    Time,
    before_asks,
    following,
    run,
)

import local_torch as lt
from local_torch.experiment import runner
from local_torch.systems import pacing
from local_torch.systems.connections.link import LinkError

OPERATOR = {"enable": f"holding {ENABLE}"}


@pytest.fixture
def time(monkeypatch):
    return Time.instead_of_the_real(monkeypatch)


@pytest.fixture
def plc(time):
    with closing(Plc(time)) as device:
        yield device


def assert_true(result, count):
    x, u, x_next = result.explorer.transitions
    is_read = ~np.isnan(x + x_next)
    assert is_read.sum() == count
    assert x_next[is_read] == pytest.approx(following(x, u)[is_read], abs=2e-4)


def configured(plc, folder, **keys):
    """The arguments for a file with the required keys."""
    level = {"at": f"holding {LEVEL}", "scale": plc.level_scale, "region": [0.25, 0.75]}
    valve = {"at": f"holding {VALVE}", "scale": 1e-4, "limits": [0, 1], "safe_input": SAFE}
    system = {"address": plc.address, "outputs": {"level": level}, "inputs": {"valve": valve}}
    groups = [{"override system": "modbus"}, {"override strategy": "random"}]
    config = {"defaults": ["config", *groups, "_self_"], "system": system, "period": PERIOD}
    config |= {"problem": {"lags": 1, "delay": 0}, "steps": 6, "plots": False}
    (folder / "tank.yaml").write_text(yaml.safe_dump(config | keys))
    return ["-cd", folder, "-cn", "tank"]


@pytest.mark.parametrize("deadline", [None, PERIOD / 2])
def test_the_period_is_kept_while_planning_takes_most_of_it(plc, time, deadline):
    @dataclass(frozen=True)
    class Slow(lt.Strategy):
        def plan(self, situation):
            if threading.current_thread() is threading.main_thread():
                time.sleep(0.7 * PERIOD)
            return lt.Plan(np.linspace([0.3], [0.7], situation.horizon))

    result, _ = run(plc.plant(), Slow(), 12, deadline=deadline)
    assert result.explorer.settings.deadline == PERIOD / 10
    assert result.overruns == 0 and time.now == pytest.approx(13 * PERIOD)
    assert_true(result, 13)


@pytest.mark.slow
def test_a_run_that_was_stored_without_a_deadline_resumes(plc, command, tmp_path, monkeypatch):
    def interrupt(_, count):
        if count == 3:
            raise KeyboardInterrupt

    with monkeypatch.context() as as_released:
        as_released.setattr(runner, "replace", lambda settings, **_: settings)
        before_asks(as_released, interrupt)
        command(*configured(plc, tmp_path), "hydra.run.dir=run", code=130)
    assert lt.Explorer.load(tmp_path / "run/explorer.ckpt").settings.deadline is None
    monkeypatch.setattr("local_torch.reporting.report.write_report", lambda *_, **__: None)
    command("resume", "run", "--connect", plc.address)
    summary = json.loads((tmp_path / "run/summary.json").read_text())
    assert (summary["status"], summary["steps"]) == ("finished", 6)


@pytest.mark.parametrize("share", [0.25, 0.45, 1.5])
def test_an_input_that_is_chosen_late_acts_for_a_whole_period(plc, time, monkeypatch, share):
    before_asks(monkeypatch, lambda _, count: time.sleep(share * PERIOD * (count == 4)))
    result, _ = run(plc.plant())
    assert result.overruns == 1
    assert_true(result, 9)


@pytest.mark.parametrize("request_", [(6, VALVE), (3, LEVEL)], ids=["write", "read"])
def test_a_step_that_the_link_makes_late_is_left_out(plc, time, request_):
    def script(function, address, _):
        if (function, address) == request_ and len(plc.writes) == 4:
            plc.script = lambda *_: None
            time.sleep(0.4 * PERIOD)

    plc.script = script
    result, _ = run(plc.plant(), changes={"max_input_change": 0.1})
    assert_true(result, 8)
    assert np.abs(np.diff([FOUND, *plc.written()[:-1]])).max() < 0.1001


@pytest.mark.parametrize(
    ("host", "unit", "is_refused"),
    [
        ("127.0.0.1", 1, True),
        ("LocalHost", 1, True),
        ("127.0.0.1", 255, True),
        ("127.0.0.1", 2, False),
    ],
)
def test_a_second_run_is_refused_and_names_the_first(
    plc, tmp_path, monkeypatch, host, unit, is_refused
):
    def second(_, count):
        if count == 2:
            plant, writes = (
                plc.plant(address=f"tcp://{host}:{plc.port}", unit=unit),
                len(plc.writes),
            )
            if not is_refused:
                return run(plant, steps=1)[0].status
            first = re.escape(str((tmp_path / "first").resolve()))
            with pytest.raises(lt.LocalTorchError, match=f"another run drives .*{first}, process"):
                run(plant, folder=tmp_path / "second")
            assert len(plc.writes) == writes and not (tmp_path / "second").exists()
            return "refused"

    asked = before_asks(monkeypatch, second)
    assert run(plc.plant(), steps=4, folder=tmp_path / "first")[0].status == "finished"
    assert ("refused" if is_refused else "finished") in asked
    assert run(plc.plant(), steps=1)[0].status == "finished"


def test_a_serial_port_is_locked_under_any_of_its_names(time, tmp_path):
    with closing(Plc(time, is_rtu=True)) as plc:
        (tmp_path / "by-id").symlink_to(plc.address)
        with closing(plc.plant(period=PERIOD, parity="N")) as first:
            first.start(0)
            with pytest.raises(lt.LocalTorchError, match="another run drives"):
                run(plc.plant(address=str(tmp_path / "by-id"), parity="N", unit=2))


@pytest.mark.parametrize("ending", ["last step", "interrupt", "enable unreadable", "lost link"])
def test_nothing_is_written_while_the_operator_has_the_plant(plc, time, ending):
    def script(function, address, _):
        if function == 3 and len(plc.written()) == 3:
            plc.registers |= {ENABLE: 0, VALVE: 7000}
        is_bad = ending == "enable unreadable" and address == ENABLE
        return 4 * (time.now > 6.5 * PERIOD and (is_bad or ending == "lost link"))

    def interrupt(_):
        if time.now > 6.5 * PERIOD:
            raise KeyboardInterrupt

    plc.script, plant = script, plc.plant(**OPERATOR)
    if ending == "last step":  # the operator comes after its reading
        with pytest.warns(lt.RiskWarning, match="the operator has"), closing(plant):
            plant.check_run(plant.problem, pacing.Clock(PERIOD), [])
            plant.start(0)
            plc.registers |= {ENABLE: 0, VALVE: 7000}
    elif ending == "interrupt":
        time.hooks.append(interrupt)
        with pytest.raises(KeyboardInterrupt):
            run(plant)
    else:
        result, said = run(plant)
        assert "paused: enable is 0, after 2 steps" in said and "the operator has" in said
        assert result.status == "blind" and "gave up" in result.message
    assert plc.registers[VALVE] == 7000 and len(plc.written()) <= 3


def test_an_operator_who_comes_while_the_input_is_chosen_keeps_the_valve(plc, time, monkeypatch):
    def operate(_, count):
        if count == 3:
            plc.registers |= {ENABLE: 0, VALVE: 7000}
            time.sleep(0.05 * PERIOD)

    def hand_back(_):
        if time.now > 7 * PERIOD and not plc.registers[ENABLE]:
            assert plc.registers[VALVE] == 7000
            plc.registers[ENABLE] = 1

    before_asks(monkeypatch, operate)
    time.hooks.append(hand_back)
    result, said = run(plc.plant(**OPERATOR))
    assert "going on" in said and "(1 pause)" in result.message
    assert len(plc.written()) == 8 + 1


@pytest.mark.parametrize("event", ["none", "unsteady", "unreadable", "pause", "lost link"])
def test_the_explorer_knows_the_present_input_at_every_ask(plc, time, monkeypatch, event):
    def script(function, address, _):
        step = round(time.now / PERIOD)
        if event == "unsteady" and step == 1 and not plc.writes:
            plc.registers[VALVE] = 8000
        if event == "pause" and function == 3 and 4 <= step <= 7:
            plc.registers |= {ENABLE: int(step == 7), VALVE: 500 * step * (1 + (step == 5))}
        if event == "unreadable" and (function, address) == (3, VALVE):  # after it is looked for
            plc.script = lambda *request: 4 * (request[:2] == (3, VALVE))
        return 4 * (event == "lost link" and 4 * PERIOD <= time.now < 5 * PERIOD)

    def error(explorer, _):
        return explorer.transitions[1][-1, 0] - 1e-4 * plc.registers[VALVE]

    plc.script, errors = script, before_asks(monkeypatch, error)
    result, said = run(plc.plant(**OPERATOR), changes={"max_input_change": 0.05})
    assert result.status == "finished" and errors == pytest.approx(np.zeros(len(errors)))
    assert ("paused" in said, "has failed" in said) == (event == "pause", event == "lost link")
    assert ("valve cannot be read" in said) == (event == "unreadable")
    if event in ("none", "unsteady", "unreadable"):
        found = {"none": FOUND, "unsteady": 0.8, "unreadable": SAFE}[event]
        assert abs(plc.written()[event == "unreadable"] - found) < 0.0501
        assert_true(result, 8 + (event == "none"))


def test_an_input_that_the_watchdog_moved_during_a_gap_goes_on_from_there(plc, time, monkeypatch):
    def hang(_, count):
        if count == 3:
            time.sleep(4 * PERIOD)
            plc.registers[VALVE] = 9000

    before_asks(monkeypatch, hang)
    result, _ = run(plc.plant(), changes={"max_input_change": 0.05})
    assert plc.written()[3] == pytest.approx(0.85)
    assert_true(result, 9)


@pytest.mark.parametrize(("steps", "status"), [(3, "finished"), (np.inf, "blind")])
def test_the_last_value_of_a_disturbance_stands_in_only_briefly(plc, time, steps, status):
    plc.script = lambda _, address, __: (
        4 * (address == SECOND and 2 < time.now / PERIOD <= 2 + steps)
    )
    feed = {"feed": {"at": f"holding {SECOND}", "region": [0, 100]}}
    result, said = run(plc.plant(disturbances=feed), steps=14)
    assert result.status == status and ("feed has no reading" in said) == (status == "blind")
    assert result.steps == (11 if status == "blind" else 14) and plc.written()[-1] == SAFE


def test_the_timeout_is_per_request_and_a_read_may_be_several(plc, time):
    plc.script = lambda *_: time.sleep(1.5)
    assert run(plc.plant(timeout=2))[0].status == "finished"


@pytest.mark.slow
@pytest.mark.parametrize("late", [(3, LEVEL), (6, VALVE)], ids=["read", "write"])
def test_a_late_rtu_answer_does_not_shift_the_later_ones(time, late):
    def script(function, address, value):
        if (function, address) == late and not was_late:
            was_late.append(plc.has_request_waiting(30))  # so the client has given up on it
        real_time.sleep(0.03)
        return 3 * (function == 6 and value == 9000)

    with closing(Plc(time, is_rtu=True)) as plc:
        plant, was_late = plc.plant(period=PERIOD, parity="N", timeout=0.7, **OPERATOR), []
        with closing(plant):
            plant.start(0)
            plc.script = script
            with pytest.raises(LinkError):
                plant.refresh() if late[0] == 3 else plant.step(np.array([0.5]))
            plc.registers[ENABLE] = 0
            assert plant.reconnect() == pytest.approx(plc.level, abs=1e-4)
            assert was_late == [True] and not plant.is_enabled
            assert plant.sample.inputs == pytest.approx(1e-4 * plc.registers[VALVE])
            assert len(plc.writes) == (late[0] == 6)
            plc.registers[ENABLE] = 1
            plant.refresh()
            with pytest.raises(LinkError, match="refuses to write valve"):
                plant.step(np.array([0.9]))


@pytest.mark.parametrize(
    "answer", [b"\x03\x02\x00\x01", b"\x06\x00\x01\x00\x07", b"\x06\x00\x02\x13\x88", b"\x83\x02"]
)
def test_only_its_echo_acknowledges_a_write(plc, answer):
    with closing(plc.plant(period=PERIOD)) as plant:
        plant.start(0)
        plc.tamper = lambda true: answer if true == b"\x06\x00\x01\x13\x88" else true
        with pytest.raises(LinkError, match="does not belong"):
            plant.step(np.array([0.5]))


def test_every_input_that_can_gets_its_safe_input(plc):
    with pytest.warns(lt.RiskWarning, match="refuses to write valve"):  # noqa: SIM117
        with closing(plc.plant(second=True, period=PERIOD)) as plant:
            plant.start(0)
            plant.step(np.array([0.9, 0.9]))
            plc.script = lambda function, address, _: 2 * ((function, address) == (6, VALVE))
    assert plc.written(SECOND)[-1] == SAFE


@pytest.mark.parametrize(("register", "name"), [(BEAT, "heartbeat"), (VALVE, "valve")])
def test_a_write_that_stays_refused_ends_the_run_within_patience(plc, time, register, name):
    plc.script = lambda function, address, _: 2 * ((function, address) == (6, register))
    result, said = run(plc.plant(heartbeat=f"holding {BEAT}"))
    assert result.status == "blind" and f"refuses to write {name}" in result.message
    assert time.now <= 60 + 2 * PERIOD and plc.connections < 50
    assert said.count("trying again") == 1


@pytest.mark.parametrize(
    ("level", "options", "message"),
    [
        ({"limits": [0.05, 0.95]}, {}, "0.95 of its limits"),
        ({"region": [0.25, 0.9]}, {}, "0.9 of its region"),
        ({}, {"track": {"setpoint": [0.88]}}, "0.88 of its setpoint"),
        ({}, {"strategy": lt.Track([0.88])}, "0.88 of its setpoint"),
    ],
)
def test_a_type_that_cannot_hold_a_reading_is_refused(plc, level, options, message):
    plc.level_scale = 2.5e-5
    with pytest.raises(lt.LocalTorchError, match=f"hold -0.819 to 0.819, .* {message}"):
        run(plc.plant({"type": "int16"} | level), **options)
    assert not plc.writes


@pytest.mark.parametrize(
    ("kind", "scale", "levels"),
    [
        ("int16", 2.5e-5, [0.35, 0.8, 0.83, 1.0, 1.21, 1.5, 0.9, 0.7, 0.1]),
        ("int16", 2.5e-5, [0.88, 0.9, 0.5]),
        ("int16", 2.5e-5, [0.5, 1.21, 0.6]),
        ("uint16", 1.25e-5, [0.26, 0.74, 0.26, 0.74, 0.9, 0.7]),
        ("uint16", 1.25e-5, [0.0, 0.5, 0.8, 0.85, 1.0, 0.6, 0.3, 0.02, -0.03, 0.1]),
    ],
)
def test_a_wrapped_reading_is_never_believed(plc, kind, scale, levels):
    plc.level, plc.level_scale, read = levels[0], scale, []
    plant = plc.plant({"type": kind}, period=PERIOD)
    with pytest.warns(lt.RiskWarning, match="level has wrapped"), closing(plant):
        plant.start(0)
        for plc.level in levels:
            read.append(plant.refresh()[0])
    wanted = [level if 0 <= level < 0.819 else np.nan for level in levels]
    assert read == pytest.approx(wanted, abs=1e-4, nan_ok=True)


def test_a_run_whose_reading_stays_wrapped_does_not_end_well(plc, time):
    plc.level_scale = 2.5e-5
    time.hooks.append(lambda _: time.now > 20 * PERIOD and setattr(plc, "level", 1.0))
    result, said = run(plc.plant({"type": "int16"}), steps=80)
    assert result.status == "blind" and "level has wrapped" in said
    assert np.nanmin(result.explorer.transitions[2]) > 0 and plc.written()[-5:] == [SAFE] * 5


@pytest.mark.parametrize("seconds", [30, np.inf])
def test_nothing_is_written_before_every_output_has_had_a_reading(plc, time, seconds):
    def wrapped(slept):
        assert time.now >= seconds or not plc.writes
        plc.level = 0.9 if time.now + slept < seconds else FOUND

    plc.level, plc.level_scale = 0.9, 2.5e-5
    time.hooks.append(wrapped)
    if seconds == 30:
        assert run(plc.plant({"type": "int16"}))[0].status == "finished"
    else:
        with pytest.raises(lt.LocalTorchError, match="the output level has no reading"):
            run(plc.plant({"type": "int16"}))
        assert not plc.writes


@pytest.mark.slow
def test_a_reading_that_stands_still_at_its_setpoint_is_believed(plc):
    plc.level_scale = 0.002
    result, said = run(plc.plant(), steps=30, track={"setpoint": [0.6], "steps": 90})
    assert result.explorer.transitions[2][-40:] == pytest.approx(0.6) and not said
    assert set(result.explorer.sources) == {"told", "asked"}


@pytest.mark.slow
def test_a_link_too_slow_for_the_period_names_one_that_works(plc, time, command, tmp_path):
    plc.script = lambda *_: time.sleep(0.135 / 2)
    arguments = configured(plc, tmp_path, period=0.1)
    named = {
        *re.findall(r"shortest period that works is (\S+) s", command("check", *arguments, code=1)),
        *re.findall(r"shortest period that works is (\S+) s", command(*arguments, code=2)),
    }
    assert named == {"0.45"} and not plc.writes
    result, _ = run(plc.plant(timeout=5), period=0.45)
    assert result.overruns == 0 and not np.isnan(result.explorer.transitions[2]).any()


def test_a_link_that_becomes_too_slow_ends_the_run(plc, time):
    plc.script = lambda *_: time.sleep(0.6 * PERIOD * (len(plc.writes) > 2))
    result, _ = run(plc.plant(), steps=50)
    assert result.status == "blind" and "shortest period that works" in result.message
    assert plc.written()[-1] == SAFE


@pytest.mark.parametrize(
    ("limits", "wanted", "written"),
    [([0, 0.96], 0.96, 0.9), ([0.04, 1], 0.04, 0.1), ([0.1, 1.2], 1.2, 1.2), ([0, 1], 0.46, 0.5)],
)
def test_a_whole_number_is_rounded_to_within_the_limits(plc, limits, wanted, written):
    plc.valve_scale, plc.registers[VALVE] = 0.1, 3
    with closing(plc.plant(valve={"limits": limits}, period=PERIOD)) as plant:
        plant.start(0)
        plant.step(u := np.array([wanted]))
        assert plc.written() == pytest.approx([written]) == plant.applied(u)


@pytest.mark.parametrize(
    ("code", "message"),
    [(2, "has no holding 0"), (6, "the device is busy"), (11, "the gateway gets no answer")],
)
def test_a_modbus_exception_is_named(plc, code, message):
    plc.script = lambda *_: code
    with pytest.raises(lt.LocalTorchError, match=message):
        run(plc.plant())
