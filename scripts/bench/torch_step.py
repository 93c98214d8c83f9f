"""A small training step through modjax.torch, where the cost of crossing to JAX is what counts."""

from functools import partial

from timing import Work, judge, race

SAMPLES, BITS, STEPS = 256, 4, 200
REFERENCE = "modjax.torch, gradient to y"


def our_steps() -> dict[str, Work]:
    """Soft bits of 16-PAM, forward and backward."""
    import modjax.torch as mt

    link = mt.pam(2**BITS, 2.0 * 2**BITS, 0.4)
    module = mt.LearnableLink(link, learn=("symbols", "priors", "sigma"))
    y = mt.sample(0, link, SAMPLES)[1].requires_grad_()
    return {
        REFERENCE: lambda: mt.bit_llrs(link, y).sum().backward(),
        "modjax.torch, to y and a LearnableLink": lambda: mt.bit_llrs(module(), y).sum().backward(),
    }


def sionna_steps() -> dict[str, Work]:
    """The same for plain AWGN."""
    import torch
    from sionna.phy import mapping

    import modjax.torch as mt

    link = mt.pam(2**BITS, 2.0 * 2**BITS, 0.4)
    # Sionna's symbols have unit power, and its noise is complex.
    unit, demapper = link.symbols.square().mean().sqrt(), mapping.Demapper("app", "pam", BITS)
    z = (mt.sample(0, link, SAMPLES)[1] / unit).to(torch.complex64).requires_grad_()
    compiled, power = torch.compile(demapper), 2 * (0.4 / unit) ** 2
    return {
        "Sionna, eager, to y": lambda: demapper(z, power).sum().backward(),
        "Sionna, compiled, to y": lambda: compiled(z, power).sum().backward(),
    }


def repeated(step: Work, threads: int) -> None:
    import torch

    torch.set_num_threads(threads)
    for _ in range(STEPS):
        step()


def torch_step() -> None:
    import torch

    # So small a step may be quicker on one thread, so each entry gets the better of two settings.
    entries, most = our_steps() | sionna_steps(), torch.get_num_threads()
    races = [
        race({name: partial(repeated, step, threads) for name, step in entries.items()})
        for threads in sorted({1, most})
    ]
    seconds = {name: min(timings[name].seconds for timings in races) / STEPS for name in entries}
    print(f"\nA PyTorch step on {SAMPLES} samples, forward and backward, in microseconds")
    for name, value in seconds.items():
        print(f"  {name:58}{value * 1e6:9.0f}")
    sionna = min(value for name, value in seconds.items() if name.startswith("Sionna"))
    judge("times Sionna's Demapper", sionna / seconds[REFERENCE], least=1)
