import pickle
import pickletools

import numpy as np
import pytest
from helpers import ROOT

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
