import inspect

import jax
import numpy as np
import pytest

import modjax as mj

torch = pytest.importorskip("torch")
mt = pytest.importorskip("modjax.torch")


def parameters(*values):
    return tuple(torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in values)


@pytest.mark.parametrize(
    "function",
    [
        mt.bit_llrs,
        mt.log_posterior,
        lambda link, x: mt.transmit(3, link, x),
        lambda link, _: mt.mutual_information(link),
    ],
    ids=["bit_llrs", "log_posterior", "transmit", "mutual_information"],
)
def test_gradcheck(function):
    def of_tensors(symbols, logits, delta, sigma, y):
        return function(mt.Link(symbols, logits.softmax(-1), delta, sigma), y)

    inputs = parameters([-1.5, -0.4, 0.3, 1.7], [0.1, 0.0, -0.3, 0.2], 5.0, 0.7, [-2.5, 0.2, 1.1])
    assert torch.autograd.gradcheck(of_tensors, inputs)


def test_first_and_second_derivatives_of_binary_links():
    def llr(sigma, pi0, y):
        return mt.llr(mt.binary(5.0, sigma, pi0=pi0), y)

    inputs = parameters(0.9, 0.3, [0.2, -2.0])
    assert torch.autograd.gradcheck(llr, inputs) and torch.autograd.gradgradcheck(llr, inputs)
    assert torch.autograd.gradcheck(
        lambda s, p: mt.log_error_probability(mt.binary(5.0, s, p)), inputs[:2]
    )
    assert not jax.config.jax_enable_x64


def test_any_layout_and_type_gives_the_values_of_jax(dtype):
    grid = torch.from_numpy(np.linspace(-4, 4, 48, dtype=dtype).reshape(6, 8))
    for y in (grid.T, grid[::2, 1::3], grid[0, 3].expand(2, 2), grid.ravel()[1:5], grid[:0]):
        got, want = mt.llr(mt.binary(5.0, 1.0, 0.3), y), mj.llr(mj.binary(5.0, 1.0, 0.3), y.numpy())
        assert got.dtype == y.dtype
        np.testing.assert_array_equal(got.numpy(), want)
    assert mt.llr(mt.binary(5.0, 1.0), grid.bfloat16()).dtype == torch.float32


def test_a_link_follows_its_parameters_through_training():
    h1 = torch.tensor(0.5, requires_grad=True)
    link, optimiser = mt.binary(5.0, 1.0, h0=0.0, h1=h1), torch.optim.SGD([h1], lr=1.0)
    for _ in range(30):
        optimiser.zero_grad()
        mt.log_error_probability(link).backward()
        optimiser.step()
    assert link.symbols.tolist() == pytest.approx([0.0, 2.5], abs=1e-3)


def test_sampling_deciding_and_other_results():
    link = mt.pam(4, 8.0, 0.5).replace(sigma=torch.tensor(0.05))
    indices, y = mt.sample(torch.Generator().manual_seed(0), link, (100,))
    assert indices.dtype == torch.int64 and len(indices.unique()) == link.order == 4
    assert torch.equal(mt.decide(link, y), indices)
    assert torch.allclose(mt.modulate(link, indices), y, atol=0.3)
    assert mt.simulate(link, 1000).errors == 0


def test_bad_tensors_raise():
    with pytest.raises(ValueError, match="sigma must be positive"):
        mt.binary(5.0, torch.tensor(-1.0, requires_grad=True))
    with pytest.raises(ValueError, match="indices must be whole numbers"):
        mt.modulate(mt.binary(5.0, 1.0), torch.tensor([2**32]))


def test_every_function_on_arrays_is_bridged():
    functions = {name for name in mj.__all__ if inspect.isfunction(getattr(mj, name))}
    assert functions - set(mt.__all__) == {"sweep"}
