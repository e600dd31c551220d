import csv
import math
import os
import re
import shutil
import subprocess

import numpy as np
import pytest
from scipy.stats import binned_statistic_2d, ttest_1samp

import local_torch as lt
from local_torch.experiment.folder import RunFolder, Score
from local_torch.reporting.figures import error_map
from local_torch.reporting.groups import group_runs
from local_torch.reporting.report import write_report
from local_torch.reporting.runs import find_runs
from local_torch.reporting.tables import summary_rows
from local_torch.storage import files

HOSTILE = '=1+1 <script>document.title="ran"</script> $\\nope{$'


@pytest.fixture
def quick_fonts():
    """Overrides the fixture of that name, so the PDFs are those that users get."""


@pytest.fixture(scope="module")
def template(tmp_path_factory):
    folder = tmp_path_factory.mktemp("template")
    lt.run("toy", "random", steps=5, folder=folder)
    return RunFolder(folder).config(), RunFolder(folder).summary(), folder


@pytest.fixture
def store(tmp_path, template):
    """Stores a run whose error falls from 4 `rmse` through 2 `rmse` to `rmse`."""
    config, summary, source = template

    def write(rmse, **changes):
        folder = RunFolder(tmp_path / f"run{len(list(tmp_path.iterdir()))}")
        folder.path.mkdir()
        for name in [files.JOURNAL, files.ERRORS]:
            shutil.copy(source / name, folder.path)
        files.write_document(folder.path / files.CONFIG, config | changes)
        folder.write_summary(summary | {"rmse": rmse})
        folder.write_scores([Score(10 * i, rmse * f, rmse, 0.0) for i, f in enumerate([4, 2, 1])])
        return folder

    return write


def table(root, name):
    with (root / "report" / f"{name}.csv").open() as file:
        return list(csv.DictReader(file))


@pytest.mark.slow
def test_groups_follow_what_was_swept(tmp_path, store):
    for horizon in [10, 5]:
        for seed, rmse in enumerate([1.0, 2.0, 3.0, 4.0, 10.0]):
            store(rmse * horizon, horizon=horizon, seed=seed)
    short, long = write_report(tmp_path, goal=30).summary
    assert (short["group"], long["group"]) == ("random, horizon=5", "random, horizon=10")
    quartiles = [short[key] for key in ["lower_quartile", "median", "upper_quartile", "worst"]]
    assert quartiles == [10, 15, 20, 50]
    assert (short["steps_to_goal"], short["reached_goal"], long["reached_goal"]) == (10, 4, 3)
    assert math.isinf(write_report(tmp_path, goal=1).summary[0]["steps_to_goal"])
    curves = table(tmp_path, "curves")
    assert len(curves) == 30 and {row["horizon"] for row in curves} == {"5", "10"}
    for name in ["rmse", "visited_toy", "error_toy"]:
        pdf = (tmp_path / "report" / f"{name}.pdf").read_bytes()
        assert pdf.startswith(b"%PDF") and b"/FontFile2" in pdf and b"/Type3" not in pdf


def test_a_goal_that_the_median_beats_was_reached(tmp_path, store):
    store(1.0)
    store(4.0, seed=1)
    (row,) = summary_rows(group_runs(find_runs(tmp_path)), goal=3)
    assert (row["median"], row["steps_to_goal"], row["reached_goal"]) == (2.5, 20, 1)


@pytest.mark.slow
def test_a_label_stands_for_all_the_settings_that_come_with_it(tmp_path, store):
    store(1.0, strategy={"name": "local"}, label="paper", horizon=10, kernel={"name": "se"})
    store(1.0)
    assert [row["group"] for row in write_report(tmp_path).summary] == ["local, paper", "random"]


@pytest.mark.slow
def test_comparisons_are_paired_by_seed(tmp_path, store):
    rng = np.random.default_rng(0)
    difficulty, advantage = rng.lognormal(0, 2, 30), rng.normal(-0.3, 0.2, 30)
    for seed in range(30):
        store(
            difficulty[seed] * np.exp(advantage[seed]),
            seed=seed,
            strategy={"name": "aprbs", "min_hold": 1},
        )
        store(difficulty[seed], seed=seed)
    store(1e6, seed=99)
    write_report(tmp_path)
    (row,) = table(tmp_path, "comparisons")
    assert (row["first"], row["second"], row["seeds"]) == ("aprbs", "random", "30")
    interval = ttest_1samp(advantage, 0).confidence_interval()
    ours = [float(row[key]) for key in ["error_ratio", "ratio_low", "ratio_high"]]
    np.testing.assert_allclose(ours, np.exp([advantage.mean(), *interval]), rtol=0.01)


def test_a_sweep_compares_the_runs_that_tracked(tmp_path, store, command):
    for seed, (error, outside) in enumerate([(1.0, 0), (2.0, 0), (9.0, 7)]):
        figures = {"tracking_error": {HOSTILE: error}, "input_travel": {"u": 10 * error}}
        store(1.0, seed=seed, horizon=5).mark(
            "finished", "", steps_outside_limits=outside, **figures
        )
    store(1.0, horizon=6).mark("finished", "", tracking_error={HOSTILE: 4.0})  # as 0.4 stored it
    store(1.0, horizon=7)
    printed, rows = command("report", tmp_path), table(tmp_path, "summary")
    keys = f"tracking_error_{HOSTILE}", "input_travel_u", "steps_outside_limits"
    found = [[row[key] for key in keys] for row in rows]
    assert found == [["2.0", "20.0", "7"], ["4.0", "", "0"], ["", "", ""]]
    assert [row["input_travel_u"] for row in table(tmp_path, "runs")[:3]] == [
        "10.0",
        "20.0",
        "90.0",
    ]
    page = (tmp_path / "report" / "index.html").read_text()
    for shown in [printed, page]:
        assert all(text in shown for text in ["tracking error", "input travel u", "runs outside"])
    assert "<script" not in page


def test_the_error_map_shows_the_rmse_of_each_cell(tmp_path, store):
    x, u, error = np.loadtxt(store(1.0).path / files.ERRORS, delimiter=",", skiprows=1).T
    (mesh,) = error_map(group_runs(find_runs(tmp_path))).axes[0].collections
    expected = np.sqrt(binned_statistic_2d(x, u, error**2, bins=7).statistic)
    np.testing.assert_allclose(mesh.get_array(), expected.T)


@pytest.mark.slow
def test_workers_draw_the_same_report(tmp_path, store):
    store(1.0)
    reports = []
    for workers in [1, 2]:
        folder = write_report(tmp_path, workers=workers).page.parent
        reports.append({path.name: path.read_bytes() for path in folder.iterdir()})
        shutil.rmtree(folder)
    assert "error_toy.pdf" in reports[0] and reports[0] == reports[1]


@pytest.mark.slow
def test_troubled_runs_are_shown_not_dropped(tmp_path, store):
    store(1.0)
    store(2.0, seed=1).mark("failed", "the valve is stuck")
    store(3.0, seed=2).mark("unfinished", "")
    (store(4.0, seed=3).path / files.SUMMARY).write_text("{")
    report = write_report(tmp_path)
    counts = {"runs": 4, "failed": 2, "unfinished": 1, "median": 1.0}
    assert report.summary[0].items() >= counts.items()
    page = report.page.read_text()
    assert "3 of 4 runs" in page and "valve is stuck" in page and "truncated or damaged" in page


def test_users_text_stays_text(tmp_path, store):
    store(1.0, system={"name": HOSTILE}, label=HOSTILE)
    store(1.0, seed=1).mark("failed", HOSTILE)
    page = write_report(tmp_path).page.read_text()
    assert "<script" not in page and "&lt;script" in page
    assert not re.search(r'(src|href)="(?!data:)', page)
    cells = [cell for row in table(tmp_path, "runs") for cell in row.values()]
    assert f"'{HOSTILE}" in cells and not any(cell.startswith("=") for cell in cells)


@pytest.mark.slow
def test_the_page_shows_its_pictures_in_a_browser(tmp_path, store):
    browser = shutil.which("chromium")
    if browser is None:
        pytest.skip("chromium is not installed")
    names = {"system": {"name": HOSTILE}, "strategy": {"name": "lookahead_with_a_long_name"}}
    for seed, status in enumerate(["finished", "failed", "unfinished", "diverged", "blind"]):
        store(1.234e-5, seed=seed, **names).mark(status, "")
    probe = """<script>onload = () => document.body.append(
        `drawn:${[...document.images].filter(i => i.naturalWidth > 100).length}`,
        `cut:${[...document.querySelectorAll(".scroll")].some(t => t.scrollWidth > t.clientWidth)}`
        )</script>"""
    alone = tmp_path / "moved.html"
    alone.write_text(write_report(tmp_path).page.read_text() + probe)
    quiet = ["gpu", "quic", "background-networking", "component-update", "sync"]
    flags = ["--headless", "--no-first-run", *(f"--disable-{name}" for name in quiet)]
    flags += ["--window-size=1200,900"]
    flags += ["--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={tmp_path / 'profile'}"]
    flags += ["--no-sandbox"] if os.geteuid() == 0 else []
    done = subprocess.run(
        [browser, *flags, "--dump-dom", alone.as_uri()], capture_output=True, text=True, timeout=120
    )
    assert "drawn:3" in done.stdout and "<title>ran" not in done.stdout
    assert "cut:false" in done.stdout
