import dataclasses
import subprocess
import sys

import casadi
import gpytorch
import numpy as np
import pytest
import torch
from helpers import region_points, split, trained
from own_parts import DeepGP, TutorialGP, product, stock_sum

import local_torch as lt
from local_torch.export.program import export_torch
from local_torch.export.symbolic import export_casadi


def in_torch(x, u):
    return x + 0.1 * torch.sin(x)


def in_numpy(x, u):
    return x + 0.1 * np.sin(x)


def model_with(prior=None, **settings):
    problem = dataclasses.replace(lt.system("pendulum").problem, prior=prior)
    # Under a wild prior an angle's targets wrap, which looks like faults.
    return trained(problem=problem, robust=prior is None, **settings).model


def arguments_for(model, note, rows):
    points = region_points(model.problem, rows, seed=6, reach=2)
    x, u = split(model.problem, points)
    return [x, u, model.dynamics.prior(points)] if "third argument" in note else [x, u]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "note"),
    [
        ({}, "default prior"),
        ({"prior": lambda x, u: 0.9 * x + u + 1, "kernel": "matern52", "max_points": 20}, "affine"),
        ({"prior": in_torch}, "traced"),
        ({"prior": in_numpy}, "third argument"),
        ({"kernel": gpytorch.kernels.RQKernel}, "default prior"),
        ({"kernel": product}, "default prior"),
        ({"gp": TutorialGP}, "default prior"),
        ({"gp": DeepGP}, "default prior"),
    ],
)
def test_the_torch_program_matches_predict(tmp_path, options, note):
    model = model_with(**options)
    assert note in export_torch(model, tmp_path / "model.pt2")
    program = torch.export.load(tmp_path / "model.pt2").module()
    for rows in [1, 7]:
        arguments = [torch.tensor(part) for part in arguments_for(model, note, rows)]
        torch.testing.assert_close(tuple(program(*arguments)), model.predict(*arguments[:2]))


@pytest.mark.parametrize(
    ("options", "note"),
    [
        ({}, "default prior"),
        ({"prior": lambda x, u: 0.9 * x + u + 1, "kernel": "matern52", "max_points": 20}, "affine"),
        ({"prior": in_torch, "kernel": "se"}, "third argument"),
        ({"kernel": stock_sum}, "default prior"),
        ({"gp": TutorialGP}, "default prior"),
    ],
)
def test_the_casadi_function_matches_predict(tmp_path, options, note):
    model = model_with(**options)
    assert note in export_casadi(model, tmp_path / "model.casadi")
    function = casadi.Function.load(str(tmp_path / "model.casadi"))
    arguments = arguments_for(model, note, 7)
    exported = function(*(part.T for part in arguments))
    for value, expected in zip(exported, model.predict(*arguments[:2]), strict=True):
        np.testing.assert_allclose(np.array(value).T, expected, rtol=1e-6)


def test_casadi_refuses_a_kernel_it_does_not_know(tmp_path):
    with pytest.raises(lt.LocalTorchError, match="built-in kernels"):
        export_casadi(model_with(kernel=gpytorch.kernels.PeriodicKernel), tmp_path / "model.casadi")


@pytest.mark.slow
def test_an_exported_run_needs_neither_us_nor_gpytorch(tmp_path, command):
    model = lt.run("surface", "random", steps=20, folder=tmp_path / "run").explorer.model
    assert "affine" in command("export", "run", "--format", "torch")
    script = """
import sys, torch
sys.modules.update(local_torch=None, gpytorch=None, botorch=None)
x = torch.full((1, 2), 0.25, dtype=torch.float64)
print(torch.export.load("run/model.pt2").module()(x, x)[0][0, 1].item())
"""
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path)
    assert float(printed) == pytest.approx(model.predict([0.25] * 2, [0.25] * 2)[0][1].item())


def test_an_ask_tell_folder_is_told_its_prior(tmp_path, command):
    problem = dataclasses.replace(lt.system("pendulum").problem, prior=in_torch)
    trained(problem=problem, folder=tmp_path / "rig")
    assert "--prior MODULE.FUNCTION" in command("export", "rig", code=2)
    assert "traced" in command("export", "rig", "--prior", f"{__name__}.in_torch")
