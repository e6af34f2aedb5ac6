"""These tests need the real `mosek` package, but no licence. `make test-mosek` runs them."""

import pytest

from lcpg_model.subproblem import choice


@pytest.fixture(autouse=True)
def mosek():
    """The `mosek` package. Without it, each test here is skipped."""
    return pytest.importorskip("mosek")


@pytest.fixture
def optimizer(mosek, monkeypatch):
    """The stand-in for MOSEK's optimizer, with this package told that it may choose MOSEK."""
    from tests.mosek_route.stand_in import StandIn  # It imports `mosek`.

    stand_in = StandIn()
    monkeypatch.setattr(mosek.Task, "optimize", lambda task: stand_in.optimize(task))
    monkeypatch.setattr(choice, "mosek_obstacle", lambda: None)
    return stand_in
