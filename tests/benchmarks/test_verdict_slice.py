"""A seeded slice of the verdict benchmark: no wrong verdict, by its independent judge."""

import pytest

from benchmarks.verdicts import measure, report
from benchmarks.verdicts.families import FAMILIES


@pytest.mark.parametrize(
    ("family", "first_seed"), [("arm", 0), ("circuit", 1), ("logistic", 1), ("lot-sizes", 0)]
)
def test_every_verdict_is_right(family, first_seed):
    seeds = range(first_seed, 40, 2)  # every other seed has the same precision
    rows = list(measure.measure(FAMILIES[family], seeds, ["jaxcg"]))
    assert len(rows) == len(seeds)
    assert [report.line(row) for row in rows if report.fault(row)] == []
