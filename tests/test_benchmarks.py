import re
import shutil
import subprocess
import sys

import careful
import numpy as np
import pytest
import run as runner
from accuracy import papers_settings
from helpers import ROOT, trained
from narx import Narx
from scoring import Scorer

import local_torch as lt
from local_torch.acquisition import target
from local_torch.cli.config import Composer, experiment_of
from local_torch.control import mpc
from local_torch.experiment import scoring
from local_torch.learning import refits
from local_torch.numerics import search

NAMES = list(runner.all_benchmarks())
PARTS = 4  # processes, each of which imports torch once


def benchmarks(*arguments, root=ROOT):
    command = [sys.executable, root / "scripts/benchmarks/run.py", *arguments]
    return subprocess.run(command, capture_output=True, text=True)


@pytest.mark.slow
@pytest.mark.parametrize("part", range(PARTS))
def test_every_benchmark_runs_at_a_tiny_size(part):
    done = benchmarks("--tiny", *NAMES[part::PARTS])
    for name in NAMES[part::PARTS]:
        assert f"Benchmark `{name}`" in done.stdout, done.stderr
    if missing := re.findall(r"Benchmark .* cannot run: .*", done.stdout):
        pytest.skip("; ".join(missing))
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
def test_a_benchmark_writes_its_table_and_continues_from_its_stored_cases(tmp_path):
    shutil.copytree(ROOT / "scripts", tmp_path / "scripts")
    shutil.copytree(ROOT / "docs/examples", tmp_path / "docs/examples")
    (tmp_path / "scripts/benchmarks/fragile.py").write_text(
        "from measuring import ROOT, benchmark, kept\n\n"
        "def case(seed):\n"
        "    with (ROOT / 'calls').open('a') as calls:\n"
        "        calls.write(str(seed))\n"
        "    assert seed < 2 or (ROOT / 'mended').exists()\n"
        "    return {'square': seed**2}\n\n"
        "@benchmark(seeds=3, thorough=4)\n"
        "def squares(seeds):\n"
        "    return [kept(case)(seed) for seed in seeds]\n"
    )
    page, other = tmp_path / "docs/results.md", "| b |\n|---|\n\nBenchmark `squares-too`.\n"
    page.write_text(old := f"Before.\n\n| a |\n|---|\n\nBenchmark `squares`.\n\n{other}")
    assert benchmarks("squares", root=tmp_path).returncode == 1
    assert benchmarks("squares", "--seeds", "2", root=tmp_path).returncode == 0
    assert page.read_text() == old
    (tmp_path / "mended").touch()
    assert benchmarks("squares", root=tmp_path).returncode == 0
    assert (tmp_path / "calls").read_text() == "0122"
    table = "| square |\n| ------ |\n| 0      |\n| 1      |\n| 4      |"
    line = f"Benchmark `squares`, 3 seeds, version {lt.__version__}."
    assert page.read_text() == f"Before.\n\n{table}\n\n{line}\n\n{other}"
    assert "1 of 1 benchmarks ran, in " in benchmarks("squares", "--thorough", root=tmp_path).stdout
    assert (tmp_path / "calls").read_text() == "01223"
    assert "| 9      |\n\nBenchmark `squares`, 4 seeds" in page.read_text()


def test_the_manual_has_one_table_per_benchmark():
    manual = "".join(page.read_text() for page in (ROOT / "docs").glob("*.md"))
    found = re.findall(r"\|\n\nBenchmark `([\w-]+)`", manual)
    assert sorted(found) == sorted(NAMES)


def test_the_benchmarks_import_only_the_public_names():
    code = "".join(path.read_text() for path in (ROOT / "scripts/benchmarks").rglob("*.py"))
    assert not re.findall(r"(?:from|import) local_torch\.\w+", code)
    assert set(re.findall(r"\blt\.([a-zA-Z]\w*)", code)) <= set(lt.__all__)


def test_the_rivals_lay_out_the_state_as_the_model_does():
    problem = lt.Problem(lt.Box([-1] * 4, [1] * 4), lt.Box([-1] * 2, [1] * 2), lags=2, delay=[0, 2])
    rows, narx = np.random.default_rng(0).uniform(-1, 1, (9, 4)), Narx(problem)
    explorer = lt.Explorer(problem, kernel="linear")
    explorer.tell_many(rows[:-1, :2], rows[:-1, 2:], rows[1:, :2])
    points, readings = narx.transitions(explorer)
    np.testing.assert_array_equal(points, explorer.model.data.used.points)
    np.testing.assert_array_equal(narx.following(points[0], readings[0]), points[1, : narx.size])


def test_the_careful_baseline_has_the_products_budgets():
    assert careful.CANDIDATES == target.CANDIDATES and careful.SAMPLES == mpc._SAMPLES
    assert careful.TARGET_EVALUATIONS == target._EVALUATIONS
    assert careful.MPC_EVALUATIONS == mpc._EVALUATIONS
    assert careful.FIT_EVALUATIONS == search._EVALUATIONS
    assert careful.GROWTH == refits.GROWTH and careful.SMALLEST_GAP == refits._SMALLEST_GAP


def test_the_benchmarks_score_as_a_run_does():
    plant, model = lt.system("pendulum"), trained().model
    ours, theirs = Scorer.of(plant), scoring.Scorer.of(plant, plant.problem)
    np.testing.assert_allclose(
        [ours.rmse(model), ours.coverage(model)], [theirs.rmse(model), theirs.coverage(model)]
    )


def test_the_benchmarks_use_the_papers_experiment():
    experiment, _ = experiment_of(Composer("config", None).compose(["+experiment=paper"]))
    settings = papers_settings("pendulum")
    assert settings.pop("problem").angles == ()
    ours = lt.Explorer(lt.system("pendulum").problem, **settings).settings
    assert vars(ours) == vars(experiment.settings)
