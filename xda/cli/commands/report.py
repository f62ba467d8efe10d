"""`xda report`: write a run's page, and list its findings."""

from pathlib import Path

from xda.cli.terminal import printable
from xda.diagnostics.reporting.report import report


def write_report(
    store: Path, output: Path, truth: Path | None, spin_up: int | None, overwrite: bool
) -> str:
    found = report(store, output, truth, spin_up=spin_up, overwrite=overwrite)
    lines = [f"  {finding.title}" for finding in found]
    return printable([f"Wrote {output}", found.summary, *lines])
