"""A kernel that has nothing to do with links gets all that the engine offers."""

import dataclasses
import json
import os
import subprocess
import sys
import types
from unittest import mock

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_binomial, cut_up
from scipy import stats

from modjax._core.draws.random_numbers import philox
from modjax._runs.engine import devices, launches, shares
from modjax._runs.engine.kernel import Kernel, Task
from modjax._runs.engine.rounds import MiscountError, rounds
from modjax._runs.statistics.stop_rules import StopRule
from modjax._runs.statistics.summary import summarise
from modjax._runs.statistics.tally import Tally

BIASES = np.array([0.5, 0.01, 1e-4, 0.0])
RULE = StopRule(cap=1_000_003, min_errors=500)


@dataclasses.dataclass(frozen=True)
class Coin(Kernel):
    def tile(self, bias, tile):
        (word, *_), _ = philox(tile.stream, tile.counters())
        heads = (word.astype(float) < bias * 2.0**32) & tile.counts(
            jnp.arange(tile.units, dtype="int32")
        )
        return jnp.array([[heads.sum(), 0, 0]])


def toss():
    tally = Tally.empty(len(BIASES), 1)
    for _ in rounds([Task(Coin(), BIASES, [0])], tally, RULE, 7, np.arange(len(BIASES))):
        pass
    return summarise(RULE, tally)


def test_a_biased_coin_gets_stop_rules_and_intervals():
    result = toss()
    assert result.stop[:, 0].tolist() == ["min_errors", "min_errors", "samples", "samples"]
    assert_binomial(result.errors[:, 0], result.samples[:, 0], BIASES)
    exact = stats.binomtest(result.errors[2, 0], RULE.cap).proportion_ci()
    np.testing.assert_allclose([result.ci_low[2, 0], result.ci_high[2, 0]], exact, rtol=1e-7)
    with cut_up(tile=2**14, job=1, launch=16):  # As on a GPU.
        np.testing.assert_equal(tuple(toss()), tuple(result))


def test_it_runs_on_several_devices_and_on_different_models():
    script = f"""
import runpy, jax, json
from modjax._runs.engine import devices
toss = runpy.run_path({__file__!r})["toss"]
alike = toss().errors.tolist()
devices.workers = lambda: [devices.Worker(tuple(jax.devices()[a:b])) for a, b in ((0, 1), (1, 3))]
print(json.dumps([jax.device_count(), alike, toss().errors.tolist()]))
"""
    settings = {"JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu"}
    settings["PYTHONPATH"] = os.pathsep.join(sys.path)
    out = subprocess.check_output([sys.executable, "-c", script], env=os.environ | settings)
    assert json.loads(out) == [3, *[toss().errors.tolist()] * 2]


@pytest.mark.parametrize("shift", [(1, 0), (-1, -1)], ids=["a gap", "a gap and an overlap"])
def test_samples_that_do_not_add_up_stop_the_run(shift):
    cut = shares.jobs

    def miscut(*arguments):
        jobs = cut(*arguments)
        return jobs._replace(start=np.abs(jobs.start + shift[0]), stop=jobs.stop + shift[1])

    with (
        mock.patch.object(shares, "jobs", miscut),
        pytest.raises(MiscountError, match="was to draw"),
    ):
        toss()


def random_ranges(rng):
    start = rng.integers(0, 300, size=(count := rng.integers(1, 6)))
    return shares.Ranges(*[np.arange(count)] * 3, start, start + rng.integers(1, 400, count))


def samples_of(*parts):
    rows = np.concatenate([np.transpose(part) for part in parts])
    return sorted((origin, n) for origin, _, _, start, stop in rows for n in range(start, stop))


def test_shares_and_jobs_tile_their_ranges_in_proportion():
    rng = np.random.default_rng(0)
    for _ in range(200):
        ranges, unit = random_ranges(rng), int(rng.choice([1, 4, 7]))
        weights = rng.integers(1, 9, rng.integers(1, 5)).tolist()
        parts = [shares.share(ranges, weights, n, unit) for n in range(len(weights))]
        assert samples_of(*(shares.jobs(part, 3 * unit, unit) for part in parts)) == samples_of(
            ranges
        )
        units = np.array([part.pieces(unit, unit).sum() for part in parts])
        assert np.abs(units - units.sum() * np.divide(weights, sum(weights))).max() <= 1


def test_each_model_of_gpu_gets_its_own_worker_and_a_share_by_its_size():
    def gpu(kind, cores):
        return types.SimpleNamespace(platform="gpu", device_kind=kind, core_count=cores)

    gpus = [gpu("A100", 108), gpu("T4", 40), gpu("A100", 108)]
    with mock.patch.object(devices, "visible_devices", lambda: gpus):
        large, small = devices.workers()
    assert (len(large.devices), len(small.devices)) == (2, 1)
    assert large.round / small.round == pytest.approx(216 / 40)


@pytest.mark.parametrize(
    ("points", "samples"), [(1, 10**5), (20, 10**6), (60, 10**7), (10**4, 4096)]
)
def test_a_short_run_is_little_padded_on_a_gpu(points, samples):
    kernel = type("Cheap", (Coin,), {"cost": 1})()
    ranges = shares.Ranges(
        *[np.arange(points)] * 3, np.zeros(points, int), np.full(points, samples)
    )
    plan = launches.least_wasteful(devices.PLANS["gpu"], kernel, ranges)
    size = launches.job_size(plan, kernel)
    drawn = -(-ranges.pieces(size, 1).sum() // plan.launch) * plan.launch * size
    assert drawn < 4 * points * samples
