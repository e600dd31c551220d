"""learn_prior: the parameters of a physical model."""

import copy
import csv
import json
import warnings

import numpy as np
import pytest
import torch
from helpers import drive, region_points, samples, split, trained
from own_parts import Swing, TutorialGP, with_prior

import local_torch as lt
from local_torch.experiment.scoring import Scorer

PLANT = lt.system("pendulum")
SCORER = Scorer.of(PLANT, PLANT.problem)


def learnt(module, count=40, **settings):
    return trained(problem=with_prior(module), count=count, learn_prior=True, **settings)


@pytest.mark.slow
def test_the_right_equations_give_the_parameters_and_halve_the_error():
    module = Swing()
    before = copy.deepcopy(module.state_dict())
    grey = lt.run(PLANT, "lookahead", steps=40, problem=with_prior(module), learn_prior=True)
    assert grey.rmse < lt.run(PLANT, "lookahead", steps=40).rmse / 2 and grey.coverage > 0.9
    values, std = grey.explorer.model.prior_parameters, grey.explorer.model.prior_parameter_std
    assert list(values) == ["gravity", "torque.weight"]
    assert values["gravity"].item() == pytest.approx(9.81, rel=0.1)
    assert values["torque.weight"][0, 0].item() == pytest.approx(1, rel=0.1)
    # The damping moves a step by about as much as the noise does, so 40 steps know it roughly.
    assert abs(values["torque.weight"][0, 1] - 0.1) < 2 * std["torque.weight"][0, 1] < 0.1
    torch.testing.assert_close(module.state_dict(), before, rtol=0, atol=0)
    assert module.training and module.gravity.grad is None and module.gravity.requires_grad


def test_the_gps_take_what_the_equations_cannot_explain():
    class WithoutGravity(Swing):
        def __init__(self):
            super().__init__(gravity=0.0)
            self.gravity.requires_grad_(False)

    model = learnt(WithoutGravity(), count=80).model
    assert SCORER.rmse(model) < 0.006 and SCORER.coverage(model) > 0.85
    assert model.prior_parameters["torque.weight"][0, 0].item() == pytest.approx(1, rel=0.1)


@pytest.mark.parametrize("learn_prior", [True, False])
def test_a_model_stays_a_snapshot(learn_prior):
    module = Swing()
    explorer = trained(problem=with_prior(module), count=10, learn_prior=learn_prior)
    model, arguments = explorer.model, ([3.0, 1.0], [1.0])
    expected, values = model.predict(*arguments), copy.deepcopy(model.prior_parameters)
    explorer.tell_many(*samples(PLANT, 20, seed=5))
    module.gravity.data += 5
    for value in model.prior_parameters.values():
        value += 1
    torch.testing.assert_close(model.predict(*arguments), expected, rtol=0, atol=0)
    torch.testing.assert_close(model.prior_parameters, values, rtol=0, atol=0)
    assert bool(values) == learn_prior


class Affine(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.tensor([0.3, 2.0]))

    def forward(self, x, u):
        return x + self.gain[0] * x.flip(-1) / 10 + self.gain[1] * u / 50


def test_the_joint_covariance_equals_that_of_one_gp_over_all_states_and_parameters():
    """A prior that is linear in its parameters is a kernel that couples the states."""
    model = learnt(Affine(), count=12, robust=False).model
    points = region_points(model.problem, 3, seed=4)
    both = np.r_[model.data.points, points]
    features = torch.tensor(model.posterior.features(both))
    blocks = [
        gp.covar_module(features).to_dense().detach() * scale**2
        for gp, scale in zip(model.gps, model.target_scale, strict=True)
    ]
    basis = np.c_[both[:, 1::-1].T.ravel() / 10, np.tile(both[:, 2], 2) / 50]
    guess = np.array([0.3, 2.0])
    variances = guess**2 + (model.prior_parameters["gain"].numpy() - guess) ** 2
    whole = torch.block_diag(*blocks).numpy() + basis * variances @ basis.T
    seen = np.tile(np.arange(15) < 12, 2)
    noisy = whole[seen][:, seen] + np.diag(model.posterior.noise_at(model.data.points).ravel())
    cross = whole[~seen][:, seen]
    expected = whole[~seen][:, ~seen] - cross @ np.linalg.solve(noisy, cross.T)
    ours = model.to_botorch().posterior(torch.tensor(points)).distribution.covariance_matrix
    np.testing.assert_allclose(ours, expected, atol=1e-5 * expected.max())
    for_planning = model.joint(points[None])[0][1, 0] - np.diag(model.posterior.noise_at(points)[1])
    np.testing.assert_allclose(for_planning, expected[3:, 3:], atol=1e-5 * expected.max())
    np.testing.assert_allclose(
        model.posterior.variance(points).T.ravel(), expected.diagonal(), 1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize("count", [3, 6, 12])
def test_intervals_from_few_points_cover_the_truth(count):
    coverage = []
    for seed in range(6):
        explorer = lt.Explorer(with_prior(Swing()), learn_prior=True)
        explorer.tell_many(*samples(PLANT, count, seed=10 * seed, reach=0.3))
        coverage.append(SCORER.coverage(explorer.model))
    assert np.mean(coverage) > 0.85


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {"max_points": 10},
        {"kernel": "se"},
        {"gp": TutorialGP, "noise_std": 0.01},
    ],
)
def test_it_works_with_limits_and_resumes_with_a_module_of_other_values(tmp_path, settings):
    problem = with_prior(Swing(), limits=lt.Box([-np.inf, -3], [np.inf, 3]))
    with (
        warnings.catch_warnings(action="ignore", category=lt.RiskWarning),
        lt.Explorer(problem, learn_prior=True, horizon=5, **settings) as explorer,
    ):
        x, _ = drive(explorer, PLANT, PLANT.start(0), 13)
        explorer.save(tmp_path / "file")
        drive(explorer, PLANT, x, 5)
        with lt.Explorer.load(tmp_path / "file", Swing(20.0), gp=settings.get("gp")) as loaded:
            for x, u, x_next in zip(*(part[13:] for part in explorer.transitions), strict=True):
                np.testing.assert_array_equal(loaded.ask(x), u)
                loaded.tell(x, u, x_next)
    assert np.abs(explorer.transitions[2][:, 1]).max() < 3
    torch.testing.assert_close(loaded.model.prior_parameters, explorer.model.prior_parameters)
    with pytest.raises(lt.LocalTorchError, match="prior given is not the one"):
        lt.Explorer.load(tmp_path / "file", Affine(), gp=settings.get("gp"))


@pytest.mark.slow
def test_the_command_line_stores_shows_and_exports_the_values(tmp_path, command):
    run = ["+system._target_=own_parts.GuessedPendulum", "learn_prior=true", "strategy=aprbs"]
    printed = command(*run, "steps=30", "hydra.run.dir=run")
    model = lt.Explorer.load(tmp_path / "run", Swing()).model
    gravity = model.prior_parameters["gravity"].item()
    stored = json.loads((tmp_path / "run" / "summary.json").read_text())["prior_parameters"]
    assert stored["gravity"]["value"] == gravity
    assert f"gravity: {gravity:.5g} +- " in printed and f"gravity: {gravity:.5g}" in repr(model)
    with (tmp_path / "run" / "report" / "parameters.csv").open() as file:
        names = [row["parameter"] for row in csv.DictReader(file)]
    assert names == ["gravity", "torque.weight[0, 0]", "torque.weight[0, 1]"]
    assert "Learnt parameters" in (tmp_path / "run" / "report" / "index.html").read_text()
    command("export", "run")
    x, u = map(torch.tensor, split(model.problem, region_points(model.problem, 5, reach=2)))
    program = torch.export.load(tmp_path / "run" / "model.pt2").module()
    torch.testing.assert_close(tuple(program(x, u)), model.predict(x, u))
    assert "learn_prior" in command("export", "run", "--format", "casadi", code=2)


class Huge(Affine):
    def __init__(self):
        super().__init__()
        self.spare = torch.nn.Parameter(torch.zeros(500))


@pytest.mark.parametrize(
    ("prior", "cause"),
    [
        (None, "torch Module"),
        (lambda x, u: x, "torch Module"),
        (Affine().requires_grad_(False), "has 0 in parameters"),
        (Huge(), "has 502 in parameters"),
    ],
)
def test_a_prior_that_cannot_be_learnt_is_refused(prior, cause):
    with pytest.raises(lt.LocalTorchError, match=cause):
        lt.Explorer(with_prior(prior), learn_prior=True)
