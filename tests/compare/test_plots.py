"""Plots show the run's own numbers, and draw whatever the run looked like."""

import math
import sys

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

from lcpg_model.report.plots import plot_convergence, plot_history, png
from lcpg_model.report.row import Point, Row
from lcpg_model.result import Record


@pytest.fixture(autouse=True)
def no_windows():
    matplotlib.use("Agg")
    yield
    pyplot.close("all")


def history(slacks):
    return [
        Record(k, 0.1 * k, 5.0 - k, slack >= 0, max(-slack, 0), slack, 2.0 * k, 1.0, 0.1, k)
        for k, slack in enumerate(slacks)
    ]


def test_history_shows_objective_slack_and_multipliers():
    figure = plot_history(history([1.0, 0.1, 0.01]))
    drawn = [panel.lines[0].get_ydata().tolist() for panel in figure.axes]
    assert drawn == [[5, 4, 3], [1.0, 0.1, 0.01], [0, 2, 4]]
    assert figure.axes[1].get_yscale() == "log"


def test_infeasible_iterates_are_marked_and_stay_on_the_scale():
    figure = plot_history(history([-2.0, 0.0, 0.01]))
    assert figure.axes[0].lines[1].get_xdata().tolist() == [0]
    assert figure.axes[1].get_ylim()[0] < -2


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("slacks", [[], [math.inf, math.inf], [0.0]])
def test_a_history_with_little_to_show_still_draws(slacks):
    assert png(plot_history(history(slacks))).startswith(b"\x89PNG")


def test_convergence_is_measured_from_the_best_feasible_objective():
    rows = [
        Row("_a $x^$", "finished", objective=4.0, violation=0.0, time=2.0, trace=[Point(1.0, 2.0)]),
        Row("cheat", "finished", objective=8.0, violation=1.0, time=1.0),
        Row("absent", "refused"),
    ]
    figure = plot_convergence(rows, maximize=True)
    gaps = [line.get_ydata() for line in figure.axes[1].lines]
    assert np.concatenate(gaps) == pytest.approx([0.5, 0.0, 1.0], abs=1e-9)
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["_a $x^$", "cheat"]
    assert png(figure) and png(plot_convergence(rows[2:], maximize=False))


def test_a_missing_matplotlib_names_the_extra(monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(ImportError, match=r"lcpg-model\[plot\]"):
        patch.setitem(sys.modules, "matplotlib.pyplot", None)
        plot_history([])
