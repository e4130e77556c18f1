"""`packlens plan`: read the logs, plan, and write plan.json and plan.html."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from replay.calibrate.from_logs.sessions import list_runs
from replay.files.draft import Draft
from replay.files.kinds import PAGE, PLAN
from replay.plan.basis import find_basis
from replay.plan.document import describe_no_plan, describe_plan
from replay.plan.driving import CannotPlanError
from replay.plan.presentation import page_sections, terminal_sections
from replay.plan.reading import read_test_day
from replay.plan.request import Request
from replay.plan.sweep import Plan, make_plan
from replay.report.console import print_sections
from replay.report.page import render_sections
from replay.run.outputs import input_paths
from stream.config.pack import Pack
from stream.names import printable

DOCUMENT_NAME = "plan.json"
PAGE_NAME = "plan.html"


@dataclass(frozen=True)
class Written:
    document: dict[str, Any]
    plan: Plan | None  # None if the logs show too little
    page: Path


def write_plan(paths: Sequence[Path], pack: Pack, request: Request, out: Path) -> Written:
    """With too little driving the files are written too, so that no earlier plan passes for this one."""
    request.check(pack)
    listing = list_runs(paths, pack)
    with Draft(out, {DOCUMENT_NAME: PLAN, PAGE_NAME: PAGE}, input_paths(listing.files, pack)) as draft:
        day = read_test_day(listing, pack)
        plan = None
        try:
            plan = make_plan(find_basis(day, request))
            document = describe_plan(plan)
        except CannotPlanError as error:
            document = describe_no_plan(day, request, error.args)
        with draft.writing():
            (draft.path / DOCUMENT_NAME).write_text(
                json.dumps(document, indent=2, allow_nan=False) + "\n", "utf-8"
            )
        title = f"Race plan for {pack.settings.name}"
        render_sections(draft.path / PAGE_NAME, title, page_sections(document, plan))
    return Written(document, plan, out / PAGE_NAME)


def plan_and_tell(paths: Sequence[Path], pack: Pack, request: Request, out: Path) -> None:
    written = write_plan(paths, pack, request, out)
    print_sections(terminal_sections(written.document, written.plan))
    print(printable(f"Page: {written.page}"))
