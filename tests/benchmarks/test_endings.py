"""The solver on the models that invite a wrong status."""

import pytest

from benchmarks import suites


@pytest.mark.parametrize("case", suites.cases("endings"), ids=lambda case: case.name)
def test_each_model_that_invites_a_wrong_status_ends_rightly(case):
    ours = case.solve()
    assert ours.solved, ours
