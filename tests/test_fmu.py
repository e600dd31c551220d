"""On a real FMU, built by PythonFMU. Its binary is run in other processes than the tests'."""

import json
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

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
