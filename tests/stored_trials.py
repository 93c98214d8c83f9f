"""The trials of the files in tests/data. Those do not resume if this code changes."""

import jax
import numpy as np

import modjax as mj


def coins(key, p, shape="3"):
    return jax.random.uniform(key, (int(shape),)) < p


def frame(key, sigma):
    link = mj.pam(4, 8.0, sigma)
    sent, y = mj.sample(key, link, 20)
    return mj.decide(link, y) != sent


def host_frames(seed, p):
    return np.random.default_rng(seed).random((70, 3)) < p
