"""torch.compile and torch.func, against eager calls, which gradcheck vouches for."""

import pytest

torch = pytest.importorskip("torch")
mt = pytest.importorskip("modjax.torch")

from torch.func import functional_call, grad, hessian, jacfwd, vmap  # noqa: E402
from torch.testing import assert_close  # noqa: E402

# PyTorch's compiler and its forward mode use parts of PyTorch that are deprecated.
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:torch")

CALLS = {
    "llr": lambda link, y: mt.llr(link, y),
    "transmit": lambda link, y: mt.transmit(3, link, y),
    "log_posterior": lambda link, y: mt.log_posterior(link, y),
    "bit_llrs": lambda link, y: mt.bit_llrs(link, y, labels=[1, 0]),
    "decide": lambda link, y: mt.modulate(link, mt.decide(link, y)) * link.sigma,
    "sample": lambda link, y: mt.sample(3, link, y.shape)[1] * y,
    "wrap": lambda link, y: mt.wrap(3 * y, link.delta) * link.sigma,
    "logpdf": lambda link, y: mt.wrapped_normal.logpdf(y, 5, link.sigma),
    "replace": lambda link, y: mt.llr(link.replace(delta=[4.0, 6.0])[1], y),
    "expectation": lambda link, y: mt.expectation(lambda _, x: (x - y.sum()) ** 2, link),
    "error_probability": lambda link, y: mt.error_probability(link) * y,
    "log_bit_error_probability": lambda link, y: mt.log_bit_error_probability(link, "ml") * y,
}
CASES = [
    pytest.param(call, id=name, marks=[pytest.mark.slow] * (n > 0))
    for n, (name, call) in enumerate(CALLS.items())
]
SIGMAS, Y = torch.tensor([0.6, 1.1]), torch.tensor([[-2.0, 0.3, 1.4], [0.1, 2.4, -0.7]])


@pytest.fixture(autouse=True)
def fresh_compiler():
    torch.compiler.reset()


def compiled(function, backend="aot_eager", **options):
    return torch.compile(function, fullgraph=True, backend=backend, **options)


def loss_of(call):
    return lambda sigma, y: call(mt.binary(5.0, sigma, pi0=0.3), y).sin().sum()


def value_and_slopes(loss, *inputs):
    inputs = [x.clone().requires_grad_() for x in inputs]
    value = loss(*inputs)
    return value, *torch.autograd.grad(value, inputs, materialize_grads=True)


@pytest.mark.parametrize("call", CASES)
def test_compile_grad_and_vmap(call):
    loss = loss_of(call)
    want = [value_and_slopes(loss, *example) for example in zip(SIGMAS, Y, strict=True)]
    assert_close(value_and_slopes(compiled(loss), SIGMAS[0], Y[0]), want[0])
    assert_close(grad(loss, (0, 1))(SIGMAS[0], Y[0]), want[0][1:])
    values, *slopes = map(torch.stack, zip(*want, strict=True))
    assert_close(vmap(loss, (0, 1))(SIGMAS, Y.T), values)
    assert_close(vmap(grad(loss, (0, 1)))(SIGMAS, Y), slopes)


@pytest.mark.slow
def test_transforms_nest():
    def loss(sigma):
        return loss_of(mt.llr)(sigma, Y[0])

    curvature = torch.autograd.functional.hessian(loss, SIGMAS[0])
    for second in (hessian(loss), grad(grad(loss)), jacfwd(jacfwd(loss)), grad(jacfwd(loss))):
        assert_close(second(SIGMAS[0]), curvature)
    assert_close(compiled(vmap(grad(loss)))(SIGMAS), vmap(grad(loss))(SIGMAS))


def test_a_module_compiles_and_maps():
    module = mt.LearnableLink(mt.binary(5.0, 0.6, 0.3), learn=("sigma",))

    def loss(y):
        link = module()
        return mt.llr(link, mt.transmit(3, link, y)).sin().sum()

    (want,) = torch.autograd.grad(loss(Y[0]), module.log_sigma)
    assert_close(torch.autograd.grad(compiled(loss)(Y[0]), module.log_sigma)[0], want)

    def llr(log_sigma):
        return mt.llr(functional_call(module, {"log_sigma": log_sigma}), Y[0])

    assert_close(vmap(llr)(SIGMAS.log()), mt.llr(mt.binary(5.0, SIGMAS[:, None], 0.3), Y[0]))


@pytest.mark.slow
def test_inductor_keeps_a_modules_gradient_and_the_sign_of_a_negative_view():
    module = mt.LearnableLink(mt.binary(5.0, 0.6, 0.3), learn=("sigma",))

    def loss(y):
        link = module()
        return mt.llr(link, mt.transmit(3, link, y)).sin().sum()

    def with_slope(value):
        return value, *torch.autograd.grad(value, module.log_sigma)

    # Inductor would spend most of its time in preparing its C++ compiler for vector code.
    options = {"cpp.vec_isa_ok": False, "cpp_cache_precompile_headers": False}
    fast = compiled(loss, "inductor", options=options)
    assert_close(with_slope(fast(torch.complex(Y[1], Y[0]).conj().imag)), with_slope(loss(-Y[0])))


@pytest.mark.parametrize("dynamic", [None, pytest.param(True, marks=pytest.mark.slow)])
def test_new_sizes_numbers_and_seeds_do_not_compile_for_ever(dynamic):
    symbols = torch.tensor([-1.0, 2.0])

    def step(y, sigma, seed):
        link = mt.Link(symbols, delta=5.0, sigma=sigma)
        return mt.modulate(link, (y > 0).long()) + mt.gaussian_noise(seed, y.shape, sigma)

    fast = compiled(step, dynamic=dynamic)
    for size in range(3, 9):
        arguments = torch.linspace(-1, 1, size), size / 10, size
        with torch.compiler.set_stance("default" if size < 5 else "fail_on_recompile"):
            assert_close(fast(*arguments), step(*arguments))


def test_a_generator_only_breaks_the_graph():
    def noisy(generator):
        return mt.transmit(generator, mt.binary(5.0, 1.0), Y[0]).sin()

    both = (noisy, torch.compile(noisy, backend="aot_eager"))
    assert_close(*(function(torch.Generator().manual_seed(1)) for function in both))


def test_an_exported_graph_has_gradients():
    class Loss(torch.nn.Module):
        forward = staticmethod(loss_of(mt.llr))

    inputs = SIGMAS[0], Y[0]
    exported = torch.export.export(Loss(), inputs).module()
    assert_close(value_and_slopes(exported, *inputs), value_and_slopes(Loss(), *inputs))


def test_a_tensor_seed_can_differ_between_examples():
    def noisy(x):
        return mt.transmit(torch.randint(2**62, ()), mt.binary(5.0, 1.0), x)

    assert len(vmap(noisy, randomness="different")(torch.zeros(8)).unique()) == 8


@pytest.mark.parametrize("transform", [compiled, grad, vmap])
def test_bad_values_raise_inside_transforms(transform):
    sigma, y = (torch.tensor([0.6, -1.0]), Y) if transform is vmap else (-SIGMAS[0], Y[0])
    with pytest.raises(ValueError, match="sigma must be positive"):
        transform(loss_of(mt.llr))(sigma, y)
