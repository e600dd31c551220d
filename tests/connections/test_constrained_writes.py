"""A constraint on inputs holds for what the device holds, after every single write."""

from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from plc import LEVEL, PERIOD, SECOND, VALVE, Plc, Time, run

import local_torch as lt
from local_torch.systems.connections.link import LinkError
from local_torch.systems.connections.plant import ConnectedPlant


@pytest.fixture
def plc(monkeypatch):
    with closing(Plc(Time.instead_of_the_real(monkeypatch))) as device:
        device.valve_scale, device.registers[VALVE] = 0.02, 20
        yield device


def counts(plc):
    """Of both inputs, after each write."""
    held, rows = {VALVE: 20, SECOND: 0}, []
    for address, value in plc.writes:
        held[address] = value
        rows.append([held[VALVE], held[SECOND]])
    return np.array(rows)


def constrain(plant, *constraints, **changes):
    problem = replace(plant.problem, constraints=constraints, **changes)
    plant.check_run(problem, None, [])
    return closing(plant)


@pytest.mark.parametrize("quantity", [{"valve": 1, "second": 1}, lambda x, u: u.sum(-1)])
def test_a_scheduled_fuse_holds_throughout_a_run(plc, quantity):
    highs = np.repeat([1.015, 0.615], 12)
    problem = {"lags": 1, "delay": 0, "constraints": [lt.Constraint(quantity, high=highs)]}
    result, said = run(plc.plant(second=True), steps=24, problem=problem)
    sums = counts(plc).sum(1)
    assert sums[:26].max() == 50 and sums[25:].max() == 30 and "keep" not in said
    assert counts(plc)[-1].tolist() == [10, 10]
    assert (result.explorer.transitions[1][1:].sum(1) <= highs).all()


def test_an_input_that_was_moved_meanwhile_does_not_drag_the_sum_over(plc, monkeypatch):
    def moved(plant, u, elapsed):
        asked.append(u.sum())
        reading = step(plant, u, elapsed)
        plant.sample.inputs[:] = 1.0, 1.0
        return reading

    asked, step = [], ConnectedPlant.step
    monkeypatch.setattr(ConnectedPlant, "step", moved)
    changes = {"max_input_change": 0.2, "constraints": [lt.Constraint([0, 1, 1], high=1)]}
    run(plc.plant(second=True), steps=3, changes=changes)
    assert len(asked) == 3 and max(asked) <= 1


def test_a_corner_between_two_constraints_is_kept(plc):
    weights, highs = np.array([[1, -1.1], [-1, 1.3]]), [0.013, 0.07]
    constraints = [lt.Constraint([0, *w], high=h) for w, h in zip(weights, highs, strict=True)]
    with constrain(plant := plc.plant(second=True, period=PERIOD), *constraints):
        plant.start(0)
        for u in np.random.default_rng(1000).random((30, 2)):
            plant.step(u)
            assert (weights @ (0.02 * counts(plc)[-1]) <= highs).all()


def test_a_safe_input_is_rounded_and_ordered_by_what_the_device_holds(plc):
    plant = plc.plant(second=True, period=PERIOD)
    with constrain(plant, lt.Constraint([0, 1, 1], high=1.03), safe_input=[0.515, 0.515]):
        plant.start(0)
        plant.step(np.array([0.0, 1.0]))
        plc.tamper = lambda answer: b"\x06\0\0\0\0" if len(plc.writes) == 4 else answer
        with pytest.raises(LinkError):
            plant.step(np.array([1.0, 0.0]))  # it has acted all the same
        plc.tamper = lambda answer: answer
    assert counts(plc).sum(1).max() == counts(plc)[-1].sum() == 51


def test_no_input_is_raised_to_its_safe_value_while_another_is_stuck(plc):
    plant = plc.plant(second=True, period=PERIOD)
    with (
        pytest.warns(lt.RiskWarning, match="second would break a constraint"),
        constrain(plant, lt.Constraint([0, 1, 1], high=1)),
    ):
        plant.start(0)
        plant.step(np.array([1.0, 0.0]))
        plc.script = lambda function, address, _: 2 * ((function, address) == (6, VALVE))
    assert counts(plc)[-1].tolist() == [50, 0]


def test_a_function_that_fails_does_not_keep_the_plant_on(plc):
    def total(x, u):
        return u.sum(-1) * (1 / (len(plc.writes) < 2))

    plant = plc.plant(second=True, period=PERIOD)
    with constrain(plant, lt.Constraint(total, high=1.2)):
        plant.start(0)
        plant.step(np.array([0.5, 0.5]))
    assert counts(plc)[-1].tolist() == [10, 10]


def test_a_sum_that_no_counts_give_is_named(plc):
    plant = plc.plant(second=True, period=PERIOD)
    with constrain(plant, lt.Constraint([0, 1, 1], 0.41, 0.41, name="air"), safe_input=[0.41, 0]):
        plant.start(0)
        with pytest.warns(lt.RiskWarning, match="keep air exactly"):
            plant.step(np.array([0.3, 0.3]))
    assert counts(plc)[1].sum() in (20, 21)


@pytest.mark.parametrize(
    ("protocol", "address", "signal", "held"),
    [
        ("modbus", "tcp://127.0.0.1:1", {"at": "holding 0", "type": "float32"}, np.float32),
        ("serial", "unopened", {}, lambda value: f"{value:.7g}"),
    ],
)
def test_rounding_to_a_float_keeps_it_too(monkeypatch, protocol, address, signal, held):
    Time.instead_of_the_real(monkeypatch)
    inputs = {name: signal | {"limits": [0, 1], "safe_input": 0} for name in "ab"}
    outputs, sums = {"y": signal | {"region": [0, 1]}}, []
    plant = lt.system(protocol, address=address, outputs=outputs, inputs=inputs, period=PERIOD)
    plant.link.open, plant.link.read = lambda: None, lambda signals: [0.0] * len(signals)
    plant.link.write = lambda values: sums.append(sum(float(held(v)) for v in values.values()))
    with constrain(plant, lt.Constraint([0, 1, 1], high=1.23456789)):
        plant.start(0)
        for u in np.random.default_rng(1000).uniform(0.7, 1, (20, 2)):
            plant.step(u)
    assert 1.234567 < min(sums[:20]) <= max(sums) <= 1.23456789


@pytest.mark.parametrize(
    "options",
    [
        {"changes": {"limits": lt.Box(-np.inf, [[np.inf], [0.9], [0.7]])}},
        {"changes": {"constraints": [lt.Constraint([2, 0], high=1.8)]}},
        {"track": {"setpoint": {"low": [0.5, 0.9, 0.5]}}},
    ],
)
def test_a_bound_that_no_reading_could_show_is_refused(plc, options):
    plc.level_scale = 2.5e-5
    with pytest.raises(lt.LocalTorchError, match=r"could not show the 0.9 of its"):
        run(plc.plant({"type": "int16", "at": f"holding {LEVEL}"}), **options)
    assert not plc.writes
