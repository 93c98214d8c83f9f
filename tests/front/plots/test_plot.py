import pickle

import numpy as np
import pytest
import xarray
from helpers import ROOT
from matplotlib import pyplot
from matplotlib.figure import Figure

import modjax as mj

RATIOS = [3.0, 5.0, 12.0, 160.0]


def trial(seed, **point):
    wrong = np.random.default_rng(seed).random((50, 3)) < 0.1
    return {"ber": wrong, "$fer": wrong.any(1)}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def drawn(result, ax=None):
    axes = mj.plot(result, ax)
    axes.figure.draw_without_rendering()
    return axes


def test_each_prior_gets_a_panel_in_which_each_rule_can_be_told_apart():
    result = mj.sweep(RATIOS[:3], [0.2, 0.5], samples=1e4)
    panels = drawn(result).figure.axes
    assert [panel.get_title() for panel in panels] == [r"$\pi_0$ = 0.2", r"$\pi_0$ = 0.5"]
    first, first_points, second, second_points = panels[1].lines
    np.testing.assert_allclose(second.get_ydata(), result.analytic[:, 1, 1])
    np.testing.assert_allclose(second_points.get_ydata(), result.estimate[:, 1, 1])
    assert first.get_linewidth() > 2 * second.get_linewidth()
    places = [x.get_transform().transform((5, 0.1))[0] for x in (first_points, second_points)]
    assert places[1] - places[0] > 2 and panels[0].get_yscale() == "log"


def test_it_draws_on_the_axes_given_and_from_any_selection_or_file():
    old = ROOT / "tests/data/version1.nc"
    result = pickle.loads(pickle.dumps(xarray.load_dataset(old)))
    for some in (
        old,
        result.sel(rule="map"),
        result.sel(ratio=5),
        result.isel(ratio=0, pi0=0, rule=0),
    ):
        axes = Figure().subplots()
        assert drawn(some, axes) is axes and axes.lines and len(axes.figure.axes) == 1
        assert axes.get_ylabel() == "Symbol error probability"
    assert not pyplot.get_fignums()


def test_two_dense_axes_make_maps_on_one_scale():
    h = np.linspace(-0.5, 0.5, 21)
    result = mj.sweep(5, 0.3, h0=h, h1=h[:12])
    first, second, _ = drawn(result).figure.axes
    assert (first.get_xlabel(), first.get_ylabel()) == (r"$h_0/\Delta$", r"$h_1/\Delta$")
    np.testing.assert_allclose(second.collections[0].get_array(), result.analytic[0, 0, ..., 1].T)
    assert first.collections[0].norm is second.collections[0].norm


@pytest.mark.parametrize(
    "over",
    [
        {},
        {"code": ["a", "b"]},
        {"snr_db": [3, 1, 2], "code": ["a", "b"], "on": [True, False]},
        {"x": range(9), "y": range(9)},
    ],
    ids=str,
)
def test_any_grid_of_trials_is_drawn(over):
    axes = drawn(mj.monte_carlo(trial, over, 50, host=True))
    assert axes.collections and axes.get_xlabel()


def test_what_is_no_result_is_refused():
    result = mj.sweep(RATIOS, [0.2, 0.5])
    for wrong, cause in (
        (result.analytic, "whole dataset"),
        (xarray.Dataset(), "not the result"),
        (result.expand_dims(day=2), "new dimension 'day'"),
    ):
        with pytest.raises(ValueError, match=cause):
            mj.plot(wrong)
