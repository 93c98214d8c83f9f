import pickle

import numpy as np
import pytest
import xarray
from helpers import ROOT
from matplotlib import pyplot
from matplotlib.figure import Figure
from scipy import special

import modjax as mj
from modjax._front.plots.scales import scale_of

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


def legend_of(axes):
    legend = axes.get_legend() or axes.figure.legends[0]
    return [text.get_text() for text in legend.get_texts()]


def markers_of(axes):
    return [line for line in axes.lines if line.get_linestyle() == "None"]


@pytest.fixture(scope="module")
def two_priors():
    return mj.sweep(RATIOS[:3], [0.2, 0.5], samples=1e4)


def test_every_marker_is_where_it_was_measured(two_priors):
    unequal, equal = drawn(two_priors).figure.axes
    assert [x.get_title() for x in (unequal, equal)] == [r"$\pi_0$ = 0.2", r"$\pi_0$ = 0.5"]
    for markers, estimate in zip(markers_of(unequal), two_priors.estimate[:, 0].T, strict=True):
        pixels = markers.get_transform().transform(markers.get_xydata())
        np.testing.assert_allclose(pixels, unequal.transData.transform(np.c_[RATIOS[:3], estimate]))
    outer, inner = markers_of(unequal)
    assert outer.get_markersize() > 1.5 * inner.get_markersize() and equal.get_yscale() == "log"
    assert max(line.get_linewidth() for line in unequal.lines) < 1.5


def test_rules_with_the_same_numbers_are_drawn_once(two_priors):
    unequal, equal = drawn(two_priors).figure.axes
    assert len(markers_of(equal)) == 1 and legend_of(unequal)[:3] == ["MAP", "ML", "MAP = ML"]
    assert "ML" not in legend_of(drawn(two_priors.sel(pi0=0.5)))
    two_priors = two_priors.copy(deep=True)
    two_priors.log_estimate[0, 1, 1] += 0.01
    assert len(markers_of(drawn(two_priors.sel(pi0=0.5)))) == 2


@pytest.mark.parametrize(
    ("options", "axes"),
    [
        (lambda: {"order": 4, "count": "bits"}, 1),
        (lambda: {"link": mj.Link([-3, -1, 1, 3], None, 8, 1), "count": "bits"}, 1),
        (lambda: {"link": mj.qam(16, 8, 1), "count": "bits"}, 1),
        (lambda: {"qam": 16}, 2),
    ],
    ids=["pam", "own", "own qam", "qam"],
)
def test_exact_curves_are_right_between_the_points(options, axes):
    [line] = drawn(mj.sweep(snr_db=[15, 20, 25], rule="ml", **options())).lines
    snr_db, y = line.get_data()
    tail = special.ndtr(-np.sqrt(12 * 10 ** (snr_db / 10)) / 8)
    assert np.diff(snr_db).max() < 0.2
    np.testing.assert_allclose(y, tail if axes == 1 else 4 * tail * (1 - tail), rtol=1e-6)


def test_a_fine_grid_is_refined_only_at_its_corners():
    [line] = drawn(mj.sweep(range(1, 21), 0.1, "map")).lines
    ratios, y = line.get_data()
    assert 20 < len(ratios) < 40
    everywhere = np.linspace(1, 20, 191)
    exact = mj.sweep(everywhere, 0.1, "map").log_analytic.values.ravel()
    assert np.abs(np.interp(everywhere, ratios, np.log(y)) - exact).max() < 1e-3 * np.ptp(exact)


def test_a_curve_that_the_user_shifted_is_drawn_as_it_stands(two_priors):
    shifted = two_priors.sel(pi0=0.2, rule="map").assign_coords(ratio=[4, 6, 13])
    line = drawn(shifted).lines[0]
    np.testing.assert_allclose(line.get_xydata(), np.c_[[4, 6, 13], shifted.analytic])


def test_equal_ratios_get_a_logarithmic_axis():
    over = {"p": np.geomspace(1e-6, 1, 13), "n": [*range(9), np.inf]}
    result = mj.monte_carlo(trial, over, 50, host=True)
    axes = drawn(result)
    assert (axes.get_xscale(), axes.get_yscale()) == ("log", "linear")
    edges = axes.collections[0].get_coordinates()[0, :, 0]
    np.testing.assert_allclose(np.sqrt(edges[1:] * edges[:-1]), over["p"])
    assert legend_of(axes) == ["Not drawn: n = inf"]
    assert drawn(result.sel(n=1)).get_xscale() == "log"
    assert "Not drawn: n = inf" in legend_of(drawn(result.isel(p=0)))
    assert drawn(result.isel(p=[0], n=[-1])).lines


@pytest.mark.parametrize(
    ("values", "kind"),
    [
        (range(1, 1000), "linear"),
        ([-4, -1, 0, 2, 8], "linear"),
        ([1, 10, 100], "log"),
        ([0, 1e-4, 1e-2, 1], "symlog"),
        ([0.9, 0.99, 0.999, 0.9999], "logit"),
    ],
)
def test_scales(values, kind):
    assert scale_of("x", np.array(values)).name == kind


def test_close_values_have_labels_that_differ():
    result = mj.monte_carlo(trial, {"n": range(3), "q": [1 - 1e-7, 1 - 1e-8]}, 50, host=True)
    assert legend_of(drawn(result))[:2] == ["q = 0.9999999", "q = 0.99999999"]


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
    only, _ = drawn(mj.sweep(5, 0.5, h0=h, h1=h[:12])).figure.axes
    assert only.get_title().endswith("MAP = ML")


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
