"""Each parser gives a result or an `operanda.Error`, for past findings and seeded mutations."""

from pathlib import Path

import pytest

HERE = Path(__file__).parent
MUTATIONS = {
    "bp5": 150,
    "bp4": 100,
    "bp3": 100,
    "blocks": 300,
    "config": 500,
    "groups": 500,
    "specs": 300,
}


@pytest.mark.parametrize(("target", "count"), MUTATIONS.items())
def test_findings_and_mutations(target, count, run_here):
    tried = int(run_here(HERE / "fuzz.py", target, "--seeded", count).stdout)
    assert tried == count + len(list(HERE.glob(f"found/{target}-*")))


def test_every_finding_has_a_target():
    assert {file.name.partition("-")[0] for file in HERE.glob("found/*")} <= MUTATIONS.keys()
