"""Each operation of a kernel gives what XLA's does, on seeded arrays with awkward numbers."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from rsjax._kernel import cuda, scalars
from rsjax._kernel.launch import as_kernel, linked
from rsjax._kernel.source import kernel_of
from rsjax._ops.control import when

pytestmark = pytest.mark.usefixtures("x64")

REALS, WHOLES = ["float32", "float64"], ["int32", "int64", "uint32", "uint64"]


def drawn(dtype, shape, seed=0):
    random = np.random.default_rng(seed)
    if dtype in REALS:
        odd = [0, -0.0, 1, -1, 0.5, 1.5, -2.5, 3e9, -1e19, np.inf, -np.inf, np.nan]
        return random.choice([*odd, *random.normal(size=20)], shape).astype(dtype)
    if dtype == "bool":
        return random.random(shape) < 0.5
    limits = np.iinfo(dtype)
    odd = np.array([limits.min, limits.max], dtype), np.array([0, 1, -1, 31, 32, 64]).astype(dtype)
    return random.choice(np.concatenate([*odd, random.integers(-9, 9, 8).astype(dtype)]), shape)


def assert_as_xla(functions, *inputs, threads=32):
    def everything(*inputs):
        return {name: function(*inputs) for name, function in functions.items()}

    ours = jax.jit(as_kernel(everything, threads))(*inputs)
    with jax.default_device(jax.devices("cpu")[0]):  # on a GPU, argmin may take any of the NaNs
        theirs = jax.jit(everything)(*inputs)
    for name in functions:
        for own, other in zip(*map(jax.tree.leaves, (ours[name], theirs[name])), strict=True):
            assert (own.shape, own.dtype) == (other.shape, other.dtype), name
            if own.dtype.kind == "f":
                error = 100 * np.finfo(own.dtype).eps
                np.testing.assert_allclose(own, other, rtol=error, atol=error, err_msg=name)
            else:
                np.testing.assert_array_equal(own, other, err_msg=name)


@pytest.mark.parametrize("dtype", [*REALS, *WHOLES, "bool"])
def test_every_formula(dtype):
    def applied(name):
        formula, function = table[name], getattr(lax, name, None) or getattr(lax, f"bitwise_{name}")
        count = sum(f"{{{place}}}" in formula for place in range(3))
        return lambda *operands: function(*operands[:count])

    table = scalars._FORMULAS[np.dtype(dtype).kind]
    lacking = {"b": {"sign", "clamp"}, "u": {"abs"}}.get(np.dtype(dtype).kind, set())
    names = set(table) - lacking - {"convert_element_type", "add_any", "complex"}
    functions = {name: applied(name) for name in names}
    for other in [*REALS, *WHOLES, "bool"]:
        functions[f"to {other}"] = lambda a, *_, other=other: a.astype(other)
        if np.dtype(other).itemsize == np.dtype(dtype).itemsize and "bool" not in (dtype, other):
            functions[f"as {other}"] = lambda a, *_, other=other: a.view(other)
    if dtype in REALS:
        functions |= {f"power {y}": lambda a, *_, y=y: a**y for y in (-3, 0, 1, 2, 7)}
        functions |= {"round": lambda a, *_: (jnp.round(a), lax.round(a))}
    assert_as_xla(functions, *(drawn(dtype, 600, seed) for seed in range(3)))


@pytest.mark.parametrize("threads", [32, 96])
def test_reductions_over_any_axes(threads):
    shapes = [(3,), (70,), (1, 9), (5, 13), (2, 40, 3), (0, 2)]
    cases = {
        "float64": [jnp.max, jnp.min, jnp.argmin, jnp.argmax],
        "int32": [jnp.sum, jnp.prod, jnp.min, jnp.argmax, jnp.cumsum],
        "bool": [jnp.any, jnp.all, jnp.max],
    }
    arrays, functions = {}, {}
    for shape, (dtype, reductions) in itertools.product(shapes, cases.items()):
        arrays[key := f"{dtype}{shape}"] = drawn(dtype, shape)
        for reduce, axis in itertools.product(reductions, [None, *range(len(shape))]):
            if 0 not in shape or reduce in (jnp.sum, jnp.prod, jnp.any, jnp.all):
                name = f"{reduce.__name__} of {key} over {axis}"
                functions[name] = lambda arrays, f=reduce, k=key, axis=axis: f(arrays[k], axis)
    assert_as_xla(functions, arrays, threads=threads)


def test_all_threads_take_the_same_one_of_two_equal_extremes():
    def signs(zeros):
        return jnp.ones(64) / jnp.min(zeros), jnp.ones(64) / jnp.max(zeros)

    for own in jax.jit(as_kernel(signs, 64))(np.tile([0.0, -0.0], 16)):
        assert len(np.unique(own)) == 1


MOVES = {
    "transposed": lambda a, i: a.transpose(2, 0, 1) * 2,
    "reshaped": lambda a, i: (a.transpose(1, 0, 2).reshape(6, 10), a[:1].reshape(4, 1, 5)),
    "reordered": lambda a, i: lax.reshape(a, (10, 6), dimensions=(2, 0, 1)),
    "sliced": lambda a, i: (a[1:, ::-1, 1::2], a[2, 3, 4], a[:0]),
    "broadcast": lambda a, i: a[:, :1] ** 2 + jnp.arange(4)[None, :, None] + np.eye(1, 5)[None],
    "joined": lambda a, i: jnp.concatenate([a, a[:, :0], -a[:, 1:], jnp.ones((3, 1, 5))], 1),
    "stacked": lambda a, i: (jnp.stack([a, a + 1], 2), jnp.unstack(a, axis=1), jnp.split(a, [1])),
    "tiled": lambda a, i: jnp.tile(a, (2, 1, 3)),
    "padded": lambda a, i: lax.pad(a, 7.0, [(1, 2, 0), (-1, 1, 2), (0, -2, 1)]),
    "dynamic": lambda a, i: lax.dynamic_slice(a, tuple(i[:3]), (2, 4, 3)),
    "updated": lambda a, i: lax.dynamic_update_slice(a + 1, a[:2, :2, ::-1], tuple(i[:3])),
    "gathered": lambda a, i: (a.at[i].get(mode="clip"), a.at[:, i, i[::-1]].get(mode="fill")),
    "along": lambda a, i: jnp.take_along_axis(a, i.reshape(3, 2, 1), 1),
    "mapped": lambda a, i: jax.vmap(lambda rows, at: lax.dynamic_index_in_dim(rows, at))(a, i[:3]),
    "products": lambda a, i: (a[0] @ a[1].T, jnp.einsum("bij,bkj->bik", a, a), jnp.vdot(a, a)),
    "running": lambda a, i: (jnp.cumprod(a, 1), lax.cumsum(a, 2, reverse=True)),
    "selected": lambda a, i: lax.select_n(jnp.abs(i[0]).astype("int32") % 3, a, -a, a * a),
    "pairs": lambda a, i: jnp.stack(lax.complex(*jnp.float32(a[:2]))[::-1], 1).imag,
    "logarithms": lambda a, i: (jnp.log2(a * a), jnp.log10(a * a)),
    "gradient": lambda a, i: jax.grad(lambda a: jnp.sum(jnp.tanh(a[:, ::2]) * a[:, :1]))(a),
}  # fmt: skip


def test_moving_elements_with_indices_in_range_and_out_of_it():
    random = np.random.default_rng(0)
    inputs = random.normal(size=(20, 3, 4, 5)), random.integers(-6, 7, (20, 6))
    ours = jax.jit(jax.vmap(as_kernel(lambda *each: [f(*each) for f in MOVES.values()], 32)))
    theirs = jax.jit(lambda *each: [f(*each) for f in MOVES.values()])
    for at, row in enumerate(zip(*jax.tree.leaves(jax.device_get(ours(*inputs))), strict=True)):
        expected = jax.tree.leaves(theirs(*(each[at] for each in inputs)))
        for own, other in zip(row, expected, strict=True):
            np.testing.assert_allclose(own, other, rtol=1e-12, strict=True)


def counting(arrays, program):
    """A loop that carries two scalars, and exchanges them."""

    def one_pass(_, carry):
        first, second, own = carry
        return second, first + own[0][3], program([each + first for each in own])

    return lax.fori_loop(0, 3, one_pass, (arrays[1][0], arrays[2][0], arrays))[2]


def random_program(random, depth):
    """Statements that exchange, overwrite and share four arrays, in nested loops and branches."""

    def statement():
        a, b, c = random.integers(4, size=3)
        inner = [random_program(random, depth - 1) for _ in range(2 * (depth > 0))]
        forms = [
            lambda s: s[b],
            lambda s: s[b][::-1],
            lambda s: 3 * s[b] + jnp.roll(s[c], 1),
            lambda s: s[b] + jnp.sum(s[c]),
            lambda s: lax.dynamic_update_slice(s[b], s[c][:7], [s[a][0] % 30]),
        ]
        nested = [
            lambda s: when(s[a][1] % 3 > 0, inner[0], s),
            lambda s: when(s[a][1] % 3 > 0, lambda own: inner[0]([*s[:2], *own[2:]]), s),
            lambda s: counting(s, inner[0]),
            lambda s: lax.cond(s[a][1] % 2 == 0, *inner, s),
            lambda s: lax.fori_loop(0, s[a][2] % 3, lambda _, own: inner[0](own), s),
            lambda s: lax.fori_loop(0, 2, lambda _, own: inner[0]([s[b], *own[1:]]), s),
            lambda s: [
                *lax.scan(lambda x, y: (x + y, x[::-1]), s[a], jnp.stack(s), reverse=b > 1)[1]
            ],
        ]
        if (kind := random.integers(len(forms) + len(nested) * (depth > 0))) >= len(forms):
            return nested[kind - len(forms)]
        return lambda s: [forms[kind](s) if at == a else old for at, old in enumerate(s)]

    statements = [statement() for _ in range(4)]

    def program(state):
        for each in statements:
            state = each(state)
        return state

    return program


@pytest.mark.parametrize(("length", "programs"), [(50, 12), (1_000, 3), (1_100, 3)])
def test_loops_and_branches_never_overwrite_what_is_still_needed(length, programs):
    """The longer arrays fill the shared memory, or are too large for it."""
    random = np.random.default_rng(length)
    functions = {str(number): random_program(random, 2) for number in range(programs)}
    functions["apart"] = lambda s: functions["0"](linked(functions["1"])(functions["2"](s)))
    assert_as_xla(functions, list(random.integers(2**40, size=(4, length))), threads=64)


def test_nested_vmaps_are_one_launch_and_may_share_inputs(kernels):
    def function(a, b, c):
        return a @ b + c

    def nested(f):
        return jax.jit(jax.vmap(jax.vmap(f, (0, None, None)), (None, 0, None)))

    inputs = np.arange(6.0).reshape(3, 2), np.arange(8.0).reshape(4, 2), 0.5
    np.testing.assert_array_equal(
        nested(as_kernel(function, 32))(*inputs), nested(function)(*inputs)
    )
    assert str(nested(as_kernel(function, 32)).trace(*inputs).jaxpr).count("buffer_callback") == 1
    assert len(kernels) == 1


def test_the_compilers_errors_are_passed_on():
    kernel = kernel_of(jax.make_jaxpr(jnp.sin)(1.0), 32)
    with pytest.raises(RuntimeError, match='"nothing" is undefined'):
        cuda.linked(kernel._replace(main="__device__ int a = nothing;"), "sm_75", cuda.afresh)


def test_the_source_of_a_long_chain_grows_in_proportion():
    def lines(steps):
        def chain(x):
            for _ in range(steps):
                x = jnp.sin(x) + jnp.roll(x, 1)
            for _ in range(10 * steps):
                x = jnp.cos(x)
            return x

        return kernel_of(jax.make_jaxpr(chain)(np.zeros(5)), 32).main.count("\n")

    assert lines(100) < 2.2 * lines(50)


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda x: lax.sort((x, -x))[::-1], "sort"),
        (lambda x: x.at[jnp.argmin(x)].set(0), "scatter"),
        (lambda x: jnp.abs(x * 1j), "complex128"),
        (lambda x: jnp.abs(x.astype("complex64")), "convert_element_type"),
        (lambda x: jax.random.normal(jax.random.key(0)) + x, "key"),
        (lambda x: jax.debug.print("{}", x), "side effects"),
        (lambda x: jax.pure_callback(np.sin, x, x), "pure_callback"),
    ],
)
def test_what_it_cannot_translate_is_named(function, words):
    with pytest.raises(scalars.UntranslatableError, match=words):
        kernel_of(jax.make_jaxpr(function)(np.zeros(3)), 32)
