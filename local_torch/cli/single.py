"""What the terminal shows: a run's progress bar and summary, and the gist of a report."""

import shlex
import sys
import traceback
from collections import Counter
from pathlib import Path
from typing import Any

from tqdm import tqdm

from local_torch.errors import LocalTorchError
from local_torch.experiment.definition import Experiment
from local_torch.experiment.folder import RunFolder, Score
from local_torch.loading import lasting_imports
from local_torch.storage import files
from local_torch.wording import as_text, events, parameter_text

_BREAKS_SHOWN = 5


def run_in_foreground(experiment: Experiment, folder: Path, plots: bool, resume: bool) -> int:
    with lasting_imports():
        from local_torch.experiment.runner import execute

    hint = f"Continue with: local-torch resume {shlex.quote(str(folder))}"
    if experiment.address is not None:
        hint += f" --connect {shlex.quote(experiment.address)}"
    with tqdm(unit="step", disable=None, leave=False, total=experiment.steps) as bar:

        def on_step(done: int, total: int, score: Score | None) -> None:
            bar.total = total
            if score is not None:
                bar.set_postfix_str(f"estimated error {score.estimated_error:.3g}", refresh=False)
            bar.update(done - bar.n)

        try:
            result = execute(experiment, folder, resume, on_step)
        except KeyboardInterrupt as interrupt:
            if (folder / files.CONFIG).exists():
                interrupt.add_note(f"Every step so far is stored. {hint}")
            raise
        except LocalTorchError:
            raise
        except Exception:
            traceback.print_exc()
            if (folder / files.CHECKPOINT).exists():
                print(f"The run failed; every step so far is stored. {hint}", file=sys.stderr)
            return 1
    return show_outcome(folder, plots, {"explorer": result.explorer})


def show_outcome(folder: Path, plots: bool, given: dict[str, Any] | None = None) -> int:
    summary = RunFolder(folder).summary()
    show_breaks(summary["log_breaks"])
    print(outcome_line(summary))
    for line in events(summary):
        print(line)
    if "structure" in summary:
        print(summary["structure"])
    if "sensor_std" in summary:
        pairs = zip(summary["names"], summary["sensor_std"], strict=False)
        print(f"sensor noise: {', '.join(f'{name} {std:.3g}' for name, std in pairs)}")
    for name, learnt in summary.get("prior_parameters", {}).items():
        print(f"learnt {parameter_text(name, learnt)}")
    show_findings(summary.get("findings", []))
    print(f"files:  {folder}")
    if plots:
        with lasting_imports():
            from local_torch.reporting.report import write_report

        # A page that was drawn with the model at hand may say more than a new one could.
        page = folder / "report" / "index.html"
        if given or not page.exists():
            write_report(folder, given=given)
        print(f"report: {page}")
    return {"diverged": 1, "blind": 3}.get(summary["status"], 0)


def outcome_line(summary: dict[str, Any]) -> str:
    status = summary["status"].replace("_", " the requested ")
    line = f"{status}: {summary['message']};" if summary["message"] else f"{status}:"
    line += f" {summary['steps']} steps in {summary['seconds']:.1f} s"
    if summary["rmse"] is not None:
        line += f", RMSE {summary['rmse']:.3g}"
    if "estimated_error" in summary:
        line += f", the model's own estimate of its RMSE {summary['estimated_error']:.3g}"
    return line


def show_findings(findings: list[dict[str, Any]]) -> None:
    for finding in findings:
        print(f"{finding['kind']}: {finding['message']}")


def show_breaks(breaks: list[str]) -> None:
    if breaks:
        print(f"The log's trajectory breaks in {len(breaks)} place(s); no transition spans one:")
    for reason in breaks[:_BREAKS_SHOWN]:
        print(f"  {reason}")
    if len(breaks) > _BREAKS_SHOWN:
        print(f"  ... {files.SUMMARY} lists them all")


def show_report(
    root: Path, goal: float | None = None, workers: int = 1, given: dict[str, Any] | None = None
) -> int:
    """Write the report and print its gist. Returns 1 if any run is not in order."""
    with lasting_imports():
        from local_torch.reporting.report import write_report
        from local_torch.reporting.tables import columns_of

    report = write_report(root, goal, workers, given)
    columns = ["system", "group", "runs", "failed", "unfinished", "measure", "median"]
    columns += ["lower_quartile", "upper_quartile", "goal", "steps_to_goal"]
    if report.summary:
        print(as_text(report.summary, columns))
    if report.tracking:
        print(f"\n{as_text(report.tracking, columns_of(report.tracking))}")
    for line in report.verdict:
        print(line)
    for run in report.troubled:
        print(f"{run['status']}: {root / run['folder']} {run['message'] or ''}".rstrip())
    for kind, count in Counter(finding["kind"] for finding in report.findings).items():
        print(f"{count} finding(s) of the kind {kind}; the report says what to do")
    print(f"report: {report.page}")
    return int(bool(report.troubled))
