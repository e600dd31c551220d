"""Writes a report: tables as CSV, figures as PDF and PNG, and one page that holds it all."""

import base64
import io
import re
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
from joblib import Parallel, delayed
from matplotlib.figure import Figure

from local_torch.checks import between
from local_torch.errors import LocalTorchError
from local_torch.loading import collector_paused
from local_torch.reporting import figures, tables
from local_torch.reporting.groups import MOST_GROUPS, Group, by_system, group_runs
from local_torch.reporting.runs import find_runs
from local_torch.storage import files
from local_torch.storage.files import write_atomically, write_table, writing
from local_torch.wording import cell_text


@dataclass(frozen=True)
class Report:
    page: Path
    summary: list[tables.Row]
    troubled: list[tables.Row]  # the runs that failed, diverged or have not ended
    findings: list[tables.Row]
    verdict: list[str]  # of a single run
    tracking: list[tables.Row]  # of a sweep's groups that tracked


def write_report(
    root: Path,
    goal: float | None = None,
    workers: int = 1,
    given: dict[str, Any] | None = None,
    refresh: int | None = None,
) -> Report:
    """Report on every run under `root`, into `root/report`, drawing in `workers` processes.

    A folder that is itself a run, a fit or from ask/tell gets a `SingleReport`, with `given`.
    With `refresh`, the page reloads itself after so many seconds.
    """
    if goal is not None:
        between("the error to reach", goal, 0)
    page_path = root / "report" / "index.html"
    if workers != 1:
        root = root.absolute()  # a reused worker may be in another folder
    single = None
    if (root / files.CHECKPOINT).exists():
        with collector_paused():  # a sweep's page needs no torch
            from local_torch.reporting.single import SingleReport

        single = SingleReport(root, given or {})
    is_ask_tell = single is not None and not (root / files.CONFIG).exists()
    groups = [] if is_ask_tell else group_runs(find_runs(root))
    out = root / "report"
    out.mkdir(exist_ok=True)
    rows = {
        "summary": tables.summary_rows(groups, goal),
        "comparisons": tables.comparison_rows(groups),
        **tables.tidy_tables(groups, root),
    }
    tracking = list(map(tables.tracking_row, groups))
    whole = [row | more for row, more in zip(rows["summary"], tracking, strict=True)]
    tracking = [] if single else list(filter(None, tracking))
    for name, content in (rows | {"summary": whole}).items() if groups else []:
        columns = tables.columns_of(content)
        write_table(out / f"{name}.csv", columns, (list(map(row.get, columns)) for row in content))
    troubled = [
        {key: row[key] for key in ["folder", "status", "message"]}
        for row in rows.get("runs", [])
        if row["status"] not in ("finished", "reached_error")
    ]
    drawings = [(*entry, False) for entry in (single.drawings() if single else [])]
    drawings += [(*entry, True) for entry in _figures(groups)]
    pictures = Parallel(workers, batch_size=1)(delayed(_picture)(out, *entry) for entry in drawings)
    context: dict[str, Any] = (
        single.context() if single else {"found": rows.get("findings", []), "tracking": tracking}
    )
    loader = jinja2.PackageLoader("local_torch.reporting", "")
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True)
    environment.globals |= {"columns_of": tables.columns_of, "cell_text": cell_text}
    environment.filters["narrowed"] = tables.narrowed
    page = environment.get_template("single.html" if single else "study.html").render(
        title=root.resolve().name,
        total=len(rows.get("runs", [])),
        troubled=troubled,
        refresh=refresh,
        pictures=pictures,
        **rows,
        **context,
    )
    write_atomically(page_path, page.lstrip())
    verdict = [context["headline"], *context["doubts"]] if single else []
    return Report(page_path, whole, troubled, context["found"], verdict, tracking)


def _figures(groups: list[Group]) -> Iterator[figures.Drawing]:
    scored = by_system([group for group in groups if any(run.scores for run in group.ended)])
    if scored:
        is_alone = max(map(len, scored.values())) == 1
        draw = partial(figures.learning_curves, scored)
        yield "rmse", "Error against plant steps", "Median and quartiles.", partial(draw, is_alone)
        if not is_alone:
            caption = "Medians of the true error, and dotted of the model's estimate."
            yield "estimate", "The model's own estimate", caption, partial(draw, True)
    stems: set[str] = set()
    for system, members in by_system(groups).items():
        stem = re.sub(r"[^\w=-]+", "_", system)[:80]
        stem += f"_{len(stems)}" if stem in stems else ""
        stems.add(stem)
        shown = members[:MOST_GROUPS]
        cut = f" Only the first {len(shown)} groups." if len(shown) < len(members) else ""
        caption = (
            f"The first seed of each group, starting at the cross; the box is the region.{cut}"
        )
        draw = partial(figures.visited_points, shown)
        yield f"visited_{stem}", f"Visited points: {system}", caption, draw
        if known := [g for g in shown if g.ended[0].scores and not g.ended[0].is_estimate]:
            caption = f"Over all seeds and the coordinates that are not drawn.{cut}"
            draw = partial(figures.error_map, known)
            yield f"error_{stem}", f"Error over the region: {system}", caption, draw


def save_figure(path: Path, draw: Callable[[], Figure]) -> None:
    """As a PNG, in the style of the report."""
    _picture(path.parent, path.stem, "", "", draw, as_pdf=False)


def _picture(
    out: Path, stem: str, title: str, caption: str, draw: Callable[[], Figure], as_pdf: bool
) -> Any:
    png = io.BytesIO()
    with matplotlib.rc_context(figures.STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        try:
            figure = draw()
        except LocalTorchError as error:
            return {"title": title, "caption": f"Not drawn: {error}"}
        figure.savefig(png, format="png", dpi=150 if as_pdf else 110)
        if as_pdf:
            figure.set_layout_engine(None)  # laid out once is enough
            with writing(pdf := out / f"{stem}.pdf"):
                figure.savefig(pdf, dpi=300, metadata={"CreationDate": None})
    write_atomically(out / f"{stem}.png", png.getvalue())
    encoded, width = base64.b64encode(png.getvalue()).decode(), int(110 * figure.get_figwidth())
    return {"title": title, "caption": caption, "png": encoded, "width": width}
