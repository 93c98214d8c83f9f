import csv
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import PAPER, VERIFY
from matplotlib.image import imread

from modjax._front.paper import theorems


@pytest.fixture(scope="module")
def found():
    with jax.enable_x64(True):
        return theorems.search(seed=0)


@pytest.fixture
def searched(found, monkeypatch):
    monkeypatch.setattr(theorems, "search", lambda seed: found)
    return found


@pytest.mark.slow
def test_verify_upholds_the_paper_but_for_average_power(modjax, searched):
    status, out, _ = modjax(VERIFY)
    assert status == 0 and len(searched.ratio) >= 1000 * theorems.STARTS
    assert [line.split()[1] for line in out.splitlines() if "Verdict" in line] == ["HOLDS"] * 4 + [
        "FALSE"
    ]
    assert "(-2.0000, 0.5000) has Pe = 0.1531258091" in out and "1.94 dB" in out
    assert imread("landscape.png").std() > 0.1


@pytest.mark.slow
def test_verify_fails_when_the_evidence_does(modjax, searched, monkeypatch):
    monkeypatch.setattr(
        theorems, "search", lambda seed: searched._replace(eigenvalues=-searched.eigenvalues)
    )
    status, out, _ = modjax("verify")
    assert status == 1 and out.count("FALSE (unexpected)") == 2


@pytest.mark.slow
def test_wrong_claims_are_rejected(x64, found):
    def holds(claimed):
        return theorems.judge_placement("", "", found, ~found.flat, "least_peak", claimed).holds

    assert holds((-1 / 4, 1 / 4))
    assert not holds((-1 / 3, 1 / 3)) and not holds((-1 / 4, 1 / 4 + 1e-5))
    assert not theorems.lemma_1(most=1).holds
    assert not theorems.lemma_2(seed=0, apart=1 / 3).holds


@pytest.mark.slow
def test_paper_writes_five_figures_and_their_data(modjax):
    assert modjax(PAPER)[0] == 0
    folder = Path("figures")
    assert len(list(folder.glob("figure*.pdf"))) == 5
    assert [imread(path).std() > 0.05 for path in folder.glob("figure*.png")] == [True] * 5

    def columns(number):
        [path] = folder.glob(f"figure{number}*.csv")
        rows = list(csv.DictReader(path.read_text().splitlines()))
        return {
            name: np.array([row[name] for row in rows], float) for name in rows[0] if name != "rule"
        }

    for number, pe in ((1, 0.1866616), (3, 0.2111227)):
        y, zero, one, decision = columns(number).values()
        assert np.trapezoid(np.where(decision, zero, one), y) == pytest.approx(pe, abs=2e-4)
    ratio, pi0, analytic = columns(2).values()
    assert analytic[(ratio == 5) & (pi0 == 0.2)] == pytest.approx(0.1531258091, abs=1e-10)
    _, pi0, mean, deviation = columns(4).values()
    assert (np.abs(mean - pi0) < 4.5 * deviation / np.sqrt(50))[pi0 > 0.1].all()
    _, mean, deviation, analytic = columns(5).values()
    assert (np.abs(mean - analytic) < 4.5 * deviation / np.sqrt(50) + 1e-5).all()
