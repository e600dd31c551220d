"""Regions given by examples."""

import dataclasses

import numpy as np
import pytest
from helpers import central_differences, trained
from regions import path
from scipy.spatial.distance import cdist

import local_torch as lt
from local_torch.experiment.scoring import Scorer

SURFACE = lt.system("surface")
ROWS = path(3000, 0)
ALONG = dataclasses.replace(SURFACE.problem, region=lt.Points(ROWS))
CORNER = np.array([[-0.7, 0.7, 0, 0]])  # in the box, and far from the path


def are_examples(points, rows=ROWS):
    return cdist(points, rows).min(1).max() == 0


def test_targets_the_score_and_the_estimate_follow_the_points():
    result = lt.run(SURFACE, steps=20, problem=ALONG)
    model = result.explorer.model
    assert are_examples([plan.target for plan in result.explorer.plans if plan.target])
    assert are_examples(model.reference) and are_examples(Scorer.of(SURFACE, ALONG).points)
    assert model.estimated_error == pytest.approx(
        np.sqrt(model.dynamics.variance(ROWS).mean()), rel=0.05
    )
    assert are_examples(
        np.hstack(lt.run(SURFACE, "teleport", steps=5, problem=ALONG).explorer.transitions[:2])
    )


def test_the_discount_and_the_pull_grow_with_the_distance_from_them():
    features = lt.Explorer(ALONG).model.posterior.features
    assert np.quantile(features.remoteness(path(500, 1)), 0.8) == 0
    exact = cdist(CORNER[:, :2], ROWS[:, :2]).min() / ALONG.region.half_width[0]
    assert np.linalg.norm(features.excess(CORNER, (0, 1))) == pytest.approx(exact, abs=0.03)
    slopes = central_differences(lambda z: features.remoteness(z).sum(), CORNER)
    np.testing.assert_allclose(2 * features.excess(CORNER) / features.scale, slopes, atol=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:outlier")  # a young model may doubt a step, and take that back
def test_a_path_is_learnt_better_than_through_its_box():
    """Medians, since the processor's rounding decides where one run goes."""
    box = dataclasses.replace(ALONG, region=lt.Box(ALONG.region.low, ALONG.region.high))
    scorer, run = Scorer.of(SURFACE, ALONG), {"steps": 100, "score_every": 100}
    ours, theirs = (
        np.median(
            [
                scorer.rmse(lt.run(SURFACE, "lookahead", seed=s, problem=p, **run).explorer.model)
                for s in range(5)
            ]
        )
        for p in (ALONG, box)
    )
    assert ours < 0.8 * theirs


@pytest.mark.slow
def test_many_rows_are_stored_whole_and_a_rare_place_is_kept(tmp_path):
    rows = np.r_[path(100_000, 0), CORNER]
    problem = dataclasses.replace(ALONG, region=lt.Points(rows))
    lt.run(SURFACE, steps=6, problem=problem, folder=tmp_path)
    model = lt.Explorer.load(tmp_path, SURFACE.problem.prior).model
    np.testing.assert_array_equal(model.problem.region.rows, rows)
    assert model.posterior.features.remoteness(CORNER) == 0
    assert (tmp_path / "config.yaml").stat().st_size < 5000
    with pytest.raises(lt.LocalTorchError, match="another problem"):
        lt.run(SURFACE, steps=6, problem=ALONG, folder=tmp_path, resume=True)


def test_angles_on_both_sides_of_the_seam_make_one_region():
    rows = np.random.default_rng(0).uniform([-0.3, -1, -1], [0.3, 1, 1], (200, 3))
    rows[:, 0] -= np.pi * np.sign(rows[:, 0])
    problem = dataclasses.replace(lt.system("pendulum").problem, region=lt.Points(rows))
    assert problem.region.half_width[0] < 0.31
    remoteness = trained(problem=problem).model.posterior.features.remoteness
    assert remoteness(rows).max() == 0 and remoteness(np.zeros(3)) > 50


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:no plan keeps")
def test_it_works_with_lags_levels_and_limits():
    turn = np.linspace(0, 2 * np.pi, 400)
    rows = np.c_[0.4 * np.cos(turn), 0.4 * np.sin(turn), 3 * np.cos(turn), 3 * np.sin(turn)]
    rig = lt.Rig("masses", measured=[0, 1])
    changes = {"levels": {0: [-3, 0, 3]}, "limits": lt.Box([-3, -3], [3, 3])}
    problem = dataclasses.replace(rig.problem, region=lt.Points(rows), **changes)
    result = lt.run(rig, "lookahead", steps=40, score_every=40, problem=problem)
    radii = np.hypot(*result.explorer.model.reference[:, :2].T)
    assert 0.25 < np.median(radii) < 0.55 and result.rmse < result.scores[0].rmse / 2
    assert not result.steps_outside_limits


def test_they_come_from_a_file_in_the_config(command, tmp_path):
    table = np.c_[np.arange(50), ROWS[:50]]
    np.savetxt("motion.csv", table, delimiter=",", header="t,a,b,c,d", comments="")
    region = "problem.region={points:motion.csv,columns:[a,b,c,d]}"
    command("system=surface", region, "steps=7", "plots=false", "hydra.run.dir=r")
    np.testing.assert_allclose(
        lt.Explorer.load("r", SURFACE.problem.prior).problem.region.rows, ROWS[:50]
    )
    refusal = command("system=surface", region.replace("d]", "e]"), code=2)
    assert "'e'" in refusal
    assert "region of points" in command("system=surface", region, "reference=grid", code=2)


@pytest.mark.parametrize("rows", [[], [1, 2], [[1, np.nan]], [["a", 1]], [[1, 2], [3]]])
def test_bad_points_are_refused(rows):
    with pytest.raises(lt.LocalTorchError, match="the region's points"):
        lt.Points(rows)


def test_a_single_point_is_a_region():
    problem = lt.Problem(lt.Points([[1.0, 0.0]]), lt.Box([-5], [5]))
    assert lt.run("toy", "lookahead", steps=15, problem=problem).rmse < 0.1
