"""Lattices on tensors, against PyTorch's own arithmetic on a list of lattice points."""

import math

import pytest

import modjax as mj

torch = pytest.importorskip("torch")
mt = pytest.importorskip("modjax.torch")

from torch.testing import assert_close  # noqa: E402

# PyTorch's compiler uses parts of PyTorch that are deprecated.
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:torch")

BASIS = torch.tensor([[1.0, 0.25], [2.5, 1.5]], dtype=torch.float64)
X = torch.tensor([[0.3, -1.2], [2.1, 0.7], [-1.1, -0.2]], dtype=torch.float64)
SIGMA = torch.tensor(0.3, dtype=torch.float64)
GRID = torch.cartesian_prod(*[torch.arange(-20.0, 21.0, dtype=torch.float64)] * 2)


def by_listing(basis, x, sigma):
    squares = ((x[:, None] - GRID @ basis) ** 2).sum(-1)
    logs = (-squares / (2 * sigma**2)).logsumexp(-1) - (2 * math.pi * sigma**2).log()
    return logs + squares.min(-1).values


def bridged(basis, x, sigma):
    lattice = mt.lattice.Lattice(basis)
    return mt.lattice.logpdf(lattice, x, sigma) + (mt.lattice.wrap(lattice, x) ** 2).sum(-1)


def test_gradients_reach_the_basis_the_points_and_sigma():
    def value_and_slopes(function):
        inputs = [x.clone().requires_grad_() for x in (BASIS, X, SIGMA)]
        value = function(*inputs)
        return value, *torch.autograd.grad(value.sin().sum(), inputs)

    assert_close(value_and_slopes(bridged), value_and_slopes(by_listing))


def test_points_codes_and_fields():
    lattice = mt.lattice.Lattice(BASIS)
    z = GRID[torch.cdist(X, GRID @ BASIS).argmin(-1)]
    assert -1 in z and mt.lattice.coordinates(lattice, X).tolist() == z.tolist()
    assert_close(mt.lattice.nearest(lattice, X), z @ BASIS)
    assert_close(lattice.scaled(2.0).dual().basis, torch.linalg.inv(2 * BASIS).T)
    assert_close(lattice.volume, torch.linalg.det(BASIS))
    E8, digits = mt.lattice.named("E8"), torch.arange(16).reshape(2, 8) % 5
    words = mt.lattice.encode(E8, digits, 5)
    assert mt.lattice.decode(E8, words + 0.1, 5).tolist() == digits.tolist()
    u = mt.lattice.dither(0, E8, 2)
    assert u.shape == (2, E8.dimension) and u.all() and not mt.lattice.nearest(E8, u).any()


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match="independent rows"):
        mt.lattice.Lattice(torch.ones(2, 2))
    for function in (mt.lattice.coordinates, mt.lattice.wrap):
        with pytest.raises(ValueError, match="x must be finite"):
            function(mt.lattice.named("A2"), torch.tensor([0.0, torch.nan]))
    with pytest.raises(TypeError, match=r"must come from modjax\.torch\.lattice"):
        mt.lattice.wrap(mj.lattice.named("A2"), X)


@pytest.mark.slow
def test_a_compiled_function_follows_an_optimisers_steps():
    torch.compiler.reset()
    basis = BASIS.clone()
    lattice = mt.lattice.Lattice(basis)
    function = torch.compile(
        lambda x: mt.lattice.wrap(lattice, x), fullgraph=True, backend="aot_eager"
    )
    for _ in range(2):
        points = GRID @ basis.mul_(1.5)
        assert_close(function(X), X - points[torch.cdist(X, points).argmin(-1)])
