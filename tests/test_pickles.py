import pickle
import pickletools

import chex
import numpy as np
import pytest
from helpers import ROOT
from scipy import special

import modjax as mj


@pytest.fixture(scope="module")
def stored():
    """Of `binary(5.0, [1.0, 0.5], 0.2)`, as modjax 0.1 pickled them."""
    return pickle.loads((ROOT / "tests/data/version1.pickle").read_bytes())


def test_pickles_of_the_first_release_load_whole(stored):
    assert list(map(type, stored.values())) == [mj.Link, mj.Simulation, mj.Regions, mj.Placement]
    link = stored["link"]
    assert mj.error_probability(link)[0] == pytest.approx(0.1531258091, rel=1e-5)
    np.testing.assert_equal(stored["simulation"][:3], mj.simulate(link, 1000)[:3])
    np.testing.assert_allclose(stored["regions"], mj.decision_regions(link), atol=1e-6)
    np.testing.assert_allclose(stored["placement"].link.symbols, link.symbols, atol=1e-4)


def test_public_things_pickle_under_public_names(stored):
    functions = [getattr(mj, name) for name in mj.__all__ if callable(getattr(mj, name))]
    data = pickle.dumps([stored, functions, mj.wrapped_normal.logpdf])
    modules = {
        str(word) for _, word, _ in pickletools.genops(data) if str(word).startswith("modjax")
    }
    assert modules == {"modjax", "modjax.wrapped_normal"}
    assert pickle.loads(data)[1] == functions


def test_pickles_of_the_second_release_load_whole():
    stored = pickle.loads((ROOT / "tests/data/version2.pickle").read_bytes())
    qam, H = stored["qam"], np.array([[1.0, 0.5j], [0.3, 0.6 - 0.4j]])
    each_axis = 2 * special.ndtr(-2.5)
    assert float(mj.error_probability(qam)) == pytest.approx(1 - (1 - each_axis) ** 2, rel=1e-5)
    np.testing.assert_equal(stored["simulation"][:3], mj.simulate(qam, 1000)[:3])
    remade = {
        "link": (two := mj.binary(5.0, [1.0, 0.5], 0.2)),
        "torus": mj.Link([1 + 1j, -1, 0.5 - 1j], None, 4.0, 0.4),
        "regions": mj.decision_regions(two),
        "precoder": mj.thp.design(H),
        "filters": mj.thp.design_filters([0.4, 1.0, 0.7, -0.2], 20.0, 32),
    }
    chex.assert_trees_all_close({name: stored[name] for name in remade}, remade, atol=1e-4)
    np.testing.assert_allclose(stored["placement"].link.symbols, two.symbols, atol=1e-4)
