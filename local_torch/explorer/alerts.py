"""Warns of each finding once."""

import warnings

from local_torch.errors import DataWarning
from local_torch.model.trust.findings import Finding


def _marks(finding: Finding) -> set[str]:
    """What makes it new. Each bad stretch of readings is; a stop that is hit again is not."""
    if finding.is_lasting:
        return {finding.kind}
    steps = set(finding.steps)
    return {f"{finding.kind} {step}" for step in steps if step - 1 not in steps}


def warn_of_new(findings: list[Finding], warned: set[str]) -> None:
    for finding in findings:
        if new := _marks(finding) - warned:
            warned |= new
            warnings.warn(f"{finding.kind}: {finding.message}", DataWarning, stacklevel=4)
