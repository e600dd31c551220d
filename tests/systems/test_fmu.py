"""On a real FMU, built by PythonFMU. Its binary is run in other processes than the tests'."""

import json
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path
from unittest.mock import create_autospec

import fmpy.simulation
import numpy as np
import pytest
from helpers import cli

import local_torch as lt

HEATER = """
from pythonfmu import Boolean, Fmi2Causality as Is, Fmi2Slave, Fmi2Variability, Real

class Heater(Fmi2Slave):
    def __init__(self, **options):
        super().__init__(**options)
        self.T, self.power, self.fan, self.loss = 20.0, 0.0, False, 0.1
        self.register_variable(Real("T", causality=Is.output))
        self.register_variable(Real("power", causality=Is.input))
        stepped = {"variability": Fmi2Variability.discrete}
        self.register_variable(Boolean("fan", causality=Is.input, **stepped))
        tunable = {"variability": Fmi2Variability.tunable}
        self.register_variable(Real("loss", causality=Is.parameter, **tunable))

    def do_step(self, time, period):
        self.T += period * (self.power - self.loss * (1 + self.fan) * (self.T - 20))
        return True
"""
GOOD = {"outputs": ["T"], "inputs": ["power", "fan"], "period": 0.5}
GOOD["region"] = {"low": [20, 0, 0], "high": [30, 4, 1]}


@pytest.fixture(scope="module")
def fmu(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fmu")
    (folder / "heater.py").write_text(HEATER)
    build = [sys.executable, "-m", "pythonfmu", "build", "--file", "heater.py"]
    subprocess.run(build, cwd=folder, check=True)
    return folder / "Heater.fmu"


@pytest.mark.slow
def test_an_fmu_is_explored_and_resumed_only_from_where_the_user_says(fmu, tmp_path):
    run = ["system=fmu", f"system.path={fmu}", "system.outputs=[T]", "system.inputs=[power,fan]"]
    run += ["system.period=0.5", "system.region={low:[20,0,0],high:[30,4,1]}"]
    run += ["system.parameters={loss:0.2}", "steps=20", "plots=false", "hydra.run.dir=r"]
    cli(*run, cwd=tmp_path)
    folder, journal = tmp_path / "r", (tmp_path / "r" / "steps.csv").read_text()
    x, u, x_next = lt.Explorer.load(folder / "explorer.ckpt").transitions
    np.testing.assert_allclose(x_next, x + 0.5 * (u[:, :1] - 0.2 * (1 + u[:, 1:]) * (x - 20)))
    summary = json.loads((folder / "summary.json").read_text())
    assert set(u[:, 1]) == {0, 1} and summary["names"] == ["T", "power", "fan"]
    (folder / "summary.json").write_text(json.dumps(summary | {"status": "unfinished"}))
    assert "--config-dir" in cli("resume", "r", cwd=tmp_path, code=2).stderr
    cli("resume", "r", "--config-dir", fmu.parent, cwd=tmp_path)
    assert (folder / "steps.csv").read_text() == journal


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"outputs": ["t"]}, "unknown variable 't'"),
        ({"outputs": []}, "the FMU has T, power"),
        ({"inputs": ["loss", "fan"]}, "'loss' is no input"),
        ({"parameters": {"los": 1}}, "Did you mean 'loss'"),
        ({"period": None}, "set system.period"),
        ({"region": None}, "'T' has no min and max"),
        ({"region": {"low": [0], "high": [1]}}, "must cover the 1 outputs"),
        ({"path": __file__}, "is no FMU"),
        ({"path": "nowhere.fmu"}, "must name an FMU's file"),
    ],
)
def test_what_does_not_fit_the_fmu_is_refused(fmu, changes, message):
    with pytest.raises(lt.LocalTorchError, match=message):
        lt.system("fmu", **GOOD | {"path": fmu} | changes)


DESCRIPTIONS = {
    2: """<fmiModelDescription fmiVersion="2.0" modelName="m" guid="0">
        <CoSimulation modelIdentifier="m"/>
        <TypeDefinitions><SimpleType name="Gear"><Enumeration>{items}</Enumeration></SimpleType>
        </TypeDefinitions>
        <DefaultExperiment {experiment}/>
        <ModelVariables>
        <ScalarVariable name="y" valueReference="0" causality="output"><Real min="0" max="1"/>
        </ScalarVariable>
        <ScalarVariable name="u" valueReference="1" causality="input" variability="discrete">
        <{u}/></ScalarVariable>
        </ModelVariables></fmiModelDescription>""",
    3: """<fmiModelDescription fmiVersion="3.0" modelName="m" instantiationToken="0">
        <CoSimulation modelIdentifier="m" fixedInternalStepSize="0.1"/>
        <TypeDefinitions><EnumerationType name="Gear">{items}</EnumerationType></TypeDefinitions>
        <DefaultExperiment {experiment}/>
        <ModelVariables>
        <Float64 name="y" valueReference="0" causality="output" min="0" max="1"/>
        <{u} name="u" valueReference="1" causality="input"/>
        </ModelVariables></fmiModelDescription>""",
}
GEAR = 'Enumeration declaredType="Gear"'


@pytest.fixture
def described(tmp_path):
    """Makes the plant of an FMU that has a description, and a library that cannot be loaded."""

    def plant(version, u="Boolean", experiment='stepSize="0.3"', **options):
        items = "".join(f'<Item name="g{value}" value="{value}"/>' for value in (5, 1, 6))
        text = DESCRIPTIONS[version].format(items=items, experiment=experiment, u=u)
        platform = fmpy.platform if version == 2 else fmpy.platform_tuple
        with zipfile.ZipFile(path := tmp_path / "m.fmu", "w") as archive:
            archive.writestr("modelDescription.xml", text)
            archive.writestr(f"binaries/{platform}/m{fmpy.sharedLibraryExtension}", "no library")
        return lt.system("fmu", path=path, outputs=["y"], inputs=["u"], **options)

    return plant


@pytest.mark.parametrize("version", [2, 3])
def test_a_library_that_does_not_load_leaves_nothing_behind(
    described, monkeypatch, tmp_path, version
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with pytest.raises(lt.LocalTorchError, match=r"cannot start .*m\.fmu: .*load shared library"):
        described(version).start(0)
    assert Path.cwd() == tmp_path and [path.name for path in tmp_path.iterdir()] == ["m.fmu"]


def stand_in(monkeypatch, version):
    """For the library. Its output is the time of the last step."""
    kind = fmpy.fmi2.FMU2Slave if version == 2 else fmpy.fmi3.FMU3Slave
    slave = create_autospec(kind, instance=True)
    read = slave.getReal if version == 2 else slave.getFloat64
    read.side_effect = lambda _: [slave.doStep.call_args.args[0] if slave.doStep.called else 0]
    monkeypatch.setattr(fmpy.simulation, "instantiate_fmu", lambda *_: slave.reset_mock() or slave)
    return slave


@pytest.mark.parametrize(
    ("version", "experiment", "start", "period"),
    [
        (2, 'stepSize="0.25"', 0, 0.25),
        (2, 'startTime="-7" stepSize="0.25"', -7, 0.25),
        (3, 'startTime="7"', 7, 0.1),
        (3, 'stepSize="0.3"', 0, 0.3),
    ],
)
def test_time_runs_as_the_fmu_says(described, monkeypatch, version, experiment, start, period):
    slave = stand_in(monkeypatch, version)
    lt.run(described(version, experiment=experiment), "random", steps=2)
    setup = slave.setupExperiment if version == 2 else slave.enterInitializationMode
    setup.assert_called_once_with(startTime=start)
    steps = [call.args for call in slave.doStep.call_args_list]
    assert steps == [(start, period), (start + period, period)]


@pytest.mark.parametrize("begun_at", [0, 7, 3])
def test_a_run_resumes_from_the_start_time_or_from_0(described, monkeypatch, tmp_path, begun_at):
    def run(start):
        plant = described(2, experiment=f'startTime="{start}" stepSize="1"')
        return lt.run(plant, "random", steps=4, folder=tmp_path / "r", resume=True)

    stand_in(monkeypatch, 2).doStep.side_effect = [None, None, KeyboardInterrupt]
    with pytest.raises(KeyboardInterrupt):
        run(begun_at)
    stand_in(monkeypatch, 2)
    if begun_at == 3:
        with pytest.raises(lt.LocalTorchError, match="no longer repeats step 0"):
            run(7)
    else:
        assert run(7).explorer.transitions[2][:, 0].tolist() == [begun_at + k for k in range(4)]


@pytest.mark.parametrize("period", [0.25, 0.01])
def test_a_period_that_would_give_uneven_steps_is_refused(described, period):
    with pytest.raises(lt.LocalTorchError, match=r"multiple of .* fixedInternalStepSize, 0\.1"):
        described(3, period=period)


@pytest.mark.parametrize(
    ("version", "u", "options", "levels"),
    [
        (2, GEAR, {}, (1, 5, 6)),
        (3, GEAR, {}, (1, 5, 6)),
        (2, GEAR + ' min="1" max="5"', {}, (1, 5)),
        (3, GEAR, {"region": lt.Box([0, 5], [1, 6])}, (5, 6)),
        (2, 'Integer min="0" max="2147483647"', {"input_limits": lt.Box([0], [2.5])}, (0, 1, 2)),
        (3, "UInt8", {"region": lt.Box([0, -5], [1, 300])}, tuple(range(256))),
        (3, "Boolean", {"input_limits": lt.Box([-1], [2])}, (0, 1)),
    ],
)
def test_levels_are_values_that_the_input_can_take(described, version, u, options, levels):
    assert described(version, u, **options).problem.levels == {0: levels}


@pytest.mark.parametrize(
    ("version", "u", "message"),
    [
        (2, 'Integer min="0" max="1024"', "more than 1024"),
        (3, f'Int64 min="{-(2**63)}" max="{2**63 - 1}"', "more than 1024"),
        (2, GEAR + ' min="1" max="4"', "fewer than 2"),
    ],
)
def test_an_input_with_too_many_values_or_too_few_is_named(described, version, u, message):
    with pytest.raises(lt.LocalTorchError, match=f"'u' has {message} values .*input_limits"):
        described(version, u)
