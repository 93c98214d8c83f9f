"""The functions of a training loop, beside Sionna's, which runs plain AWGN.

Both get the same symbols, labels and noise. Δ is wide enough that only samples beyond the outermost
symbols see the wrap, so results are compared on the others.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from timing import Work, judge, race

import modjax as mj

SAMPLES = 2**20
FRAME = 4096
NOISE = 0.2
"""σ, in spacings of the symbols."""


class Job:
    """Sionna's PAM of some order, as a link and as samples for each library."""

    def __init__(self, order: int, samples: int = SAMPLES) -> None:
        import torch
        from sionna.phy import mapping

        self.bits, self.samples = order.bit_length() - 1, samples
        points = mapping.pam(self.bits).real.astype(np.float32)  # In the order of their labels.
        self.labels = np.argsort(points)
        spacing = np.ptp(points) / (order - 1)
        self.link = mj.Link(np.sort(points), delta=order * spacing, sigma=NOISE * spacing)
        self.power = torch.tensor(2 * float(self.link.sigma) ** 2)  # Of complex noise.
        _, self.y = mj.sample(jax.random.key(0), self.link, samples)
        self.tensor = torch.from_numpy(np.array(self.y, np.complex64))
        # Near 0, even the far symbol that a bit's LLR rests on is nearer than any image.
        self.inside = np.abs(self.y) < float(self.link.delta) / 5

    def bit_llrs(self, link: mj.Link, y: jax.Array) -> jax.Array:
        return mj.bit_llrs(link, y, self.labels)

    def check(self, ours: Any, theirs: Any, tolerance: float = 1e-3) -> None:
        theirs = theirs.detach().numpy().reshape(ours.shape)
        ours, theirs = np.asarray(ours)[self.inside], theirs[self.inside]
        np.testing.assert_allclose(
            ours, theirs, rtol=tolerance, atol=tolerance * abs(theirs).mean()
        )


def both_ways(block: Callable[..., Any], use: Callable[[Any], Any]) -> dict[str, Work]:
    """`use` with a block of Sionna's, as it is and compiled."""
    import torch

    torch.compiler.reset()  # All blocks share one method, which is compiled only a few times.
    blocks = {"eager": block, "compiled": torch.compile(block, dynamic=False)}
    return {name: functools.partial(use, each) for name, each in blocks.items()}


def compare(
    name: str, ours: dict[str, Work], theirs: dict[str, Work], samples: int, least: float
) -> None:
    """Each of our entries against Sionna's best. They are quick, so they get more turns."""
    first = race(ours)
    rivals = race(theirs, 3)
    timings = race(ours, 21)
    rates = ", ".join(f"{way} {samples / t.seconds / 1e6:.2f}" for way, t in rivals.items())
    print(f"  {name}: Sionna's million samples/s: {rates}")
    best = min(timing.seconds for timing in rivals.values())
    for way, timing in timings.items():
        rate, compiling = samples / timing.seconds / 1e6, first[way].first_call
        label = f"  {way}: {rate:.1f} M/s, compiling {compiling:.1f} s"
        judge(label, best / timing.seconds, least=least)


def ways_to_call(function: Callable[..., Any], job: Job) -> dict[str, Work]:
    """A plain call, one with a shaped and bent constellation, and one under vmap over links."""
    rng, link = np.random.default_rng(0), job.link
    priors = np.exp(-2 * np.square(link.symbols / link.delta * 2))
    bent = link.symbols + np.float32(rng.normal(size=link.order)) * link.sigma
    shaped = link.replace(symbols=bent, priors=priors / priors.sum())
    frames = job.y.reshape(-1, FRAME)
    links = link.replace(sigma=link.sigma * np.linspace(0.8, 1.2, len(frames), dtype=np.float32))
    return {
        "plain": functools.partial(function, link, job.y),
        "shaped": functools.partial(function, shaped, job.y),
        "vmap over links": functools.partial(jax.jit(jax.vmap(function)), links, frames),
    }


def soft_outputs(job: Job) -> None:
    from sionna.phy import mapping

    demapper = mapping.Demapper("app", "pam", job.bits)
    theirs = both_ways(demapper, lambda block: block(job.tensor, job.power))
    ours = ways_to_call(job.bit_llrs, job)
    compare(f"bit_llrs, {job.link.order} symbols", ours, theirs, job.samples, 10)
    job.check(-job.bit_llrs(job.link, job.y), theirs["eager"]())


def gradients(job: Job) -> None:
    import torch
    from sionna.phy import mapping

    def backward(block: Callable[..., Any]) -> torch.Tensor:
        y = job.tensor.detach().requires_grad_()
        return torch.autograd.grad(block(y, job.power).square().sum(), y)[0].real

    step = jax.jit(jax.value_and_grad(lambda *x: jnp.square(job.bit_llrs(*x)).sum(), (0, 1)))
    theirs = both_ways(mapping.Demapper("app", "pam", job.bits), backward)
    compare("bit_llrs, forward and backward", ways_to_call(step, job), theirs, job.samples, 10)
    job.check(step(job.link, job.y)[1][1], theirs["eager"]())


def decisions(job: Job) -> None:
    from sionna.phy import mapping

    demapper = mapping.SymbolDemapper("pam", job.bits, hard_out=True)
    theirs = both_ways(demapper, lambda block: block(job.tensor, job.power))
    compare("decide", ways_to_call(mj.decide, job), theirs, job.samples, 50)
    differ = job.labels[np.asarray(mj.decide(job.link, job.y))] != theirs["eager"]().numpy()
    np.testing.assert_array_less(differ.mean(), 1e-5)  # Sionna rounds beside a boundary.


def channel(job: Job) -> None:
    import torch
    from sionna.phy.channel import AWGN

    pairs = torch.zeros(job.samples // 2, dtype=torch.complex64)
    theirs = both_ways(AWGN(), lambda block: block(pairs, job.power))
    transmit = functools.partial(mj.transmit, jax.random.key(0), job.link, jnp.zeros(job.samples))
    compare("transmit, for each real sample", {"plain": transmit}, theirs, job.samples, 2)
    np.testing.assert_allclose(transmit().std(), theirs["eager"]().real.std(), rtol=0.01)


def pipelines() -> None:
    warnings.filterwarnings("ignore", "Torchinductor does not support code generation for complex")
    job = Job(16)
    soft_outputs(job)
    soft_outputs(Job(64, SAMPLES // 2))  # Sionna holds 2 KB for each sample of these.
    gradients(job)
    decisions(job)
    channel(job)
