"""Each NumPy rule against XLA, on awkward values."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

from epsmd_jax._src.backends import walker
from epsmd_jax._src.backends.in_numpy import pieces, rules
from epsmd_jax._src.backends.in_numpy.running import in_numpy
from epsmd_jax._src.support.staging import batch_max

FLOATS = [0.0, -0.0, 1.0, -1.0, 0.5, -2.5, 3.0, 1e-12, -7e12, 40.0, np.inf, -np.inf, np.nan]
KEY = jax.random.key(7)


def awkward(dtype):
    if np.dtype(dtype).kind in "fb":
        return np.array(FLOATS if np.dtype(dtype).kind == "f" else [False, True], dtype)
    limits = np.iinfo(dtype)
    values = [0, 1, -1, 2, -7, 31, 33, 64, limits.min, limits.max]
    return np.array([value for value in values if value >= limits.min], dtype)


def agree(function, *inputs, by_xla=0):
    """The same values and types from both, with `by_xla` equations left to XLA."""
    traced, made = jax.make_jaxpr(function)(*inputs), []
    with pytest.MonkeyPatch.context() as patch:
        piece = pieces.Piece
        patch.setattr(pieces, "Piece", lambda *parts: made.append(parts[0]) or piece(*parts))
        ours = in_numpy(traced)(list(inputs), [])
    assert len(made) == by_xla, made
    for found, expected in zip(ours, jax.tree.leaves(jax.jit(function)(*inputs)), strict=True):
        assert (found.shape, found.dtype) == (expected.shape, expected.dtype)
        found, expected = pieces.to_numpy(found), pieces.to_numpy(expected)
        if found.dtype.kind in "fc":
            limits = np.finfo(found.dtype)
            assert_allclose(found, expected, rtol=60 * limits.eps, atol=limits.tiny)
        else:
            assert_array_equal(found, expected)


def on_arrays_and_scalars(function, dtype, arity):
    """Rules write scalars, arrays and constants in different ways."""
    columns = np.array(list(itertools.product(awkward(dtype), repeat=arity)), dtype).T

    def every_way(*arrays):
        one_by_one = lax.map(lambda scalars: function(*scalars), arrays)
        fixed = [function(*arrays[:-1], jnp.full_like(arrays[0], c)) for c in awkward(dtype)[:3]]
        return function(*arrays), one_by_one, fixed

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pieces.Planner, "is_worth_compiling", lambda *_: False)
        agree(every_way, *map(np.ascontiguousarray, columns))


UNARY = """neg abs sign square sqrt rsqrt cbrt exp exp2 expm1 log log1p logistic sin cos tan sinh
cosh tanh asin acos atan asinh acosh atanh floor ceil is_finite erf erfc erf_inv stop_gradient"""
BINARY = "add sub mul div rem max min eq ne lt le gt ge"
SHIFTS = "shift_left shift_right_logical shift_right_arithmetic"
BITS = "bitwise_and bitwise_or bitwise_xor"
ENTRYWISE = [
    *((name, 1, "fd") for name in UNARY.split()),
    *((name, 2, "fdiI") for name in BINARY.split()),
    *((name, 2, "fd") for name in ("pow", "atan2")),
    *((name, 2, "iI") for name in SHIFTS.split()),
    *((name, 2, "?i") for name in BITS.split()),
    *((name, 2, "?") for name in ("max", "min", "eq")),
    *((name, 1, "i") for name in ("neg", "abs", "sign")),
    ("bitwise_not", 1, "?i"),
    ("clamp", 3, "di"),
]


@pytest.mark.parametrize(("name", "arity", "dtypes"), ENTRYWISE)
@pytest.mark.slow
def test_an_entrywise_rule(name, arity, dtypes):
    for dtype in dtypes:
        on_arrays_and_scalars(getattr(lax, name), dtype, arity)


@pytest.mark.parametrize("source", "?iIqfd")
def test_casts_saturate_and_bits_carry_over(source):
    def casts(a):
        same_width = [t for t in "iIqfd" if np.dtype(t).itemsize == np.dtype(source).itemsize]
        return [lax.convert_element_type(a, t) for t in "?biIqfd"], [
            lax.bitcast_convert_type(a, t) for t in same_width if np.dtype(t).kind != "f"
        ]

    on_arrays_and_scalars(casts, source, 1)


A = np.resize(FLOATS, (3, 4, 5))
B = np.random.default_rng(0).normal(size=(3, 4, 5))
SQUARE = B[0] @ B[0].T
PLACES = np.array([0, 3, -1, 9, -9, 3, 2**31 - 1])
MODES = ("clip", "fill")


def updates(a, places):
    at = a.at[:, places]
    terms = jnp.arange(7.0)[None, :, None] + a[:, :1]
    return [
        [combine(terms, mode=mode) for combine in (at.add, at.multiply, at.min, at.max)]
        for mode in MODES
    ]


def triangular(a, b):
    return [
        lax.linalg.triangular_solve(a, b, left_side=s, lower=w, transpose_a=t, unit_diagonal=u)
        for s, w, t, u in itertools.product([False, True], repeat=4)
    ]


def draws(key, seed):
    keys = jax.random.split(jax.random.fold_in(key, seed), (2, 3))
    both = jax.vmap(jax.vmap(lambda k: (jax.random.normal(k, (2,)), jax.random.fold_in(k, 5))))
    words = jax.random.wrap_key_data(jax.random.key_data(key) + 1)
    return (
        [jax.random.bits(key, (2, 3), t) for t in ("uint8", "uint32", "uint64")],
        jax.vmap(jax.random.fold_in, (None, 0))(jax.random.clone(words), jnp.arange(3)),
        [jax.random.key(seed), jax.random.key(-seed.astype("int32")), jax.random.split(key)],
        (both(keys), jax.random.randint(key, (4,), 0, 9), jax.random.bits(key)),
    )


def loops(a, count):
    doubled = lax.while_loop(
        lambda c: c[0] < count, lambda c: (c[0] + 1, c[2], 2 * c[1]), (0, a, -a)
    )
    each = jax.vmap(lambda row: lax.while_loop(lambda r: r[0] < 9, lambda r: abs(r) * 2, row))(a)
    back = lax.scan(lambda c, row: (c + row, (c, 1.0)), a[0], a, reverse=True)
    empty = lax.scan(lambda c, row: (c + row, c), a[0], a[:0])
    switched = [lax.switch(count + k, [jnp.sin, jnp.cos, jnp.exp], a) for k in (-9, -2, 9)]
    return doubled, each, back, empty, switched, lax.platform_dependent(cpu=lambda: 1, default=int)


def calls(a):
    solved = lax.custom_linear_solve(lambda v: a * v, a + 1, lambda _, v: v / a)
    called = jax.pure_callback(lambda v: v.at[0].set(2), a, a)
    return solved, called, jax.checkpoint(jax.nn.relu)(a), lax.optimization_barrier((a, -a))


def complex_numbers(a):
    z = lax.complex(a, 2 * a)
    return (z * z.conj() - z).real, (z.T @ z).imag, jnp.sum(z, 0)


STRUCTURAL = {
    "powers": (
        lambda a: [a**n for n in (-3, -1, 0, 1, 2, 5)] + [a**0.5, a ** jnp.arange(5)[None, None]],
        A,
    ),
    "nextafter": (lambda a: lax.nextafter(a, -a), B),
    "select": (
        lambda a: [jnp.where(c, a, 2.0) for c in (a > 0, a[0, 0, 2] > 0, True, a[:, :1] > 0)],
        A,
    ),
    "broadcast": (
        lambda a: (
            lax.broadcast_in_dim(a[:, 0, :1], (3, 2, 6), (0, 2)) + jnp.arange(6.0)[None, None],
            lax.broadcast_in_dim(jnp.broadcast_to(a[0, 0], (2, 5)), (2, 3, 5, 2), (0, 2)).T,
            jnp.broadcast_to(a[0, 0, 2], (2, 3))[:1].sum(),
            lax.broadcasted_iota(int, (2, 3, 4), 1),
            jnp.empty(0),
        ),
        A,
    ),
    "arrange": (
        lambda a: (
            (a.T, a.transpose(1, 0, 2), a.reshape(6, -1), lax.reshape(a, (60,), (2, 0, 1))),
            (a[1:, ::2, 4], a[::-1, :, ::-1], a[1:2, 2:3, 3], a[:0], a[0, 0, 0].reshape(1, 1)),
            (jnp.split(a, [1, 1, 2], 1), jnp.unstack(a, axis=2), jnp.unstack(a[0, 0]), jnp.copy(a)),
            (jnp.stack([a, -a], 2), jnp.concatenate([a, a[:, :0], a], 1), jnp.tile(a, (1, 2, 1))),
        ),
        A,
    ),
    "pad": (
        lambda a: (
            [
                lax.pad(a, fill, config)
                for fill in (0.0, np.nan)
                for config in (
                    [(1, 2, 0), (0, 0, 2), (0, 0, 0)],
                    [(-1, 1, 0), (-2, -1, 1), (2, -3, 0)],
                )
            ]
            + [lax.pad(a[0, 0, :0], 1.0, [(1, 1, 3)]), lax.pad(a[0, 0], 1.0, [(1, -1, 0)])]
        ),
        A,
    ),
    "windows out of range": (
        lambda a, p: [
            (
                lax.dynamic_slice(a, p[i : i + 3], (2, 1, 3)),
                lax.dynamic_update_slice(a, -a[:2, :1], p[i : i + 3]),
            )
            for i in range(5)
        ],
        B,
        PLACES,
    ),
    "gather": (
        lambda a, p: (
            [
                (
                    a.at[:, q].get(mode=m),
                    a.at[q, :, q[::-1]].get(mode=m),
                    (a > 0).at[q[3]].get(mode=m),
                )
                for m in MODES
                for q in (p, PLACES)
            ]
            + [jax.vmap(lambda row, i: lax.dynamic_slice(row, (i, i), (2, 2)))(a, p[:3])]
        ),
        B,
        PLACES,
    ),
    "scatter": (updates, A, PLACES),
    "scatter by rows": (
        lambda a, p: (
            a.at[p[:5:3], 1].set(7.0),
            jax.vmap(lambda row, i: lax.dynamic_update_slice(row, -row[:2, :2], (i, i)))(a, p[:3]),
            jax.grad(lambda z: jnp.sum(jnp.take_along_axis(z, (z > 0).astype(int), 1) * z))(a),
        ),
        B,
        PLACES,
    ),
    "reductions": (
        lambda a, b: (
            [
                (
                    jnp.sum(v, axes),
                    jnp.prod(v, axes),
                    v.max(axes),
                    v.min(axes),
                    v.any(axes),
                    v.all(axes),
                )
                for v in (a, b + 3, (9 * b).astype("int32"), a[:1, :1, :1], jnp.tile(abs(b), 9))
                for axes in (None, 1, (0, 2))
            ]
            + [a[:0].sum(0), a[:0].max(initial=-1), (a[:0] > 0).all(), a.argmax(1), a.argmin(2)]
        ),
        A,
        B,
    ),
    "cumulative": (
        lambda a: [
            f(a, 2, r)
            for f in (lax.cumsum, lax.cumprod, lax.cummax, lax.cummin)
            for r in (False, True)
        ],
        np.round(A, 6),
    ),
    "sort": (
        lambda a, b: (jnp.sort(a), jnp.argsort(a, 1), lax.sort((a > 0, b, a), 0, num_keys=2)),
        A,
        B,
    ),
    "products": (
        lambda b: (
            [jnp.einsum(s, b, b) for s in ("ijk,ijl->ikl", "ijk,ljk->il", "ijk,ijk->j", "ijk,ijk")],
            (
                b[0] @ b[1, 0],
                b[0, :, 0] @ b[1],
                jnp.tensordot(b[0], b[1, 0], 0),
                b[0, :1] @ b[1, :1].T,
            ),
            (
                b[0, :, :0] @ b[1, :0],
                jnp.dot(b[0], b[1].T.astype("f"), preferred_element_type=float),
            ),
        ),
        abs(B),
    ),
    "cholesky": (lambda a: (jnp.linalg.cholesky(a), jnp.linalg.cholesky(-a)), SQUARE),
    "triangular": (triangular, abs(SQUARE) + np.tri(4), abs(B[1, :, :4])),
    "random": (draws, KEY, np.int64(2**40 + 3)),
    "loops": (loops, B[0], np.int64(3)),
    "calls": (calls, B[0]),
    "batch": (lambda a: jax.vmap(batch_max)(a > 0), B[0]),
    "complex": (complex_numbers, abs(B[0])),
}


@pytest.mark.parametrize("name", STRUCTURAL)
def test_a_structural_rule(name):
    agree(*STRUCTURAL[name])


def test_every_rule_is_tested():
    programs = [jax.make_jaxpr(function)(*inputs) for function, *inputs in STRUCTURAL.values()]
    tested = {equation.primitive.name for p in programs for equation in walker.equations(p)}
    tested |= {name.removeprefix("bitwise_") for name, _, _ in ENTRYWISE}
    # Of the last three, only some versions of JAX have each.
    assert rules.RULES.keys() - tested <= {"bitcast_convert_type", "empty", "copy", "random_clone"}


@pytest.mark.parametrize(
    ("function", "count"),
    [
        (lambda a: jnp.fft.rfft(a).real, 1),
        (lambda a: lax.top_k(a, 2), 1),
        (lambda a: a.at[0].apply(jnp.sin), 1),
        (lambda a: a.at[np.array([0, 2])].apply(lambda _: 1.0), 1),
        (lambda a: a.at[1:].apply(lambda same: same), 1),
        (lambda a: lax.sin(a.astype("bfloat16")), 2),
        (lambda a: lax.sqrt(lax.complex(-abs(a), 0 * a)), 1),
        (lambda a: jax.random.bits(jax.random.key(0, impl="rbg"), a.shape), 2),
        (lambda a: lax.scan(lambda c, _: (jnp.cos(c), None), a, length=10**5)[0], 1),
    ],
    ids=[
        "no rule",
        "two outputs",
        "apply",
        "apply a constant",
        "apply nothing",
        "half",
        "complex",
        "another key",
        "a long loop",
    ],
)
def test_what_numpy_cannot_do_or_would_do_slowly_goes_to_xla(function, count):
    agree(function, B[0], by_xla=count)


def test_an_effect_happens_once_a_turn_though_nothing_reads_it():
    seen = []

    def noisy(a):
        return lax.fori_loop(0, 3, lambda i, _: jax.debug.callback(seen.append, a[0]), None)

    in_numpy(jax.make_jaxpr(noisy)(B[0, 0]))([B[0, 0]], [])
    jax.effects_barrier()
    assert seen == [B[0, 0, 0]] * 3


STEPS = [
    lambda a, b: a * b[:1],
    lambda a, b: jnp.where(a[0, 0] > 0, b, 1.0),
    lambda a, b: jnp.broadcast_to(a[1, 2], b.shape),
    lambda a, b: jnp.broadcast_to(b[:, :1], a.shape).T,
    lambda a, b: jnp.tanh(a @ b),
    lambda a, b: jnp.maximum(a, b.max(0, keepdims=True)),
    lambda a, b: jnp.concatenate([a[:1], b[::-1][1:]]),
    lambda a, b: lax.cond(a[2, 2] > 0, lambda: a + b, lambda: jnp.ones_like(a)),
    lambda a, b: lax.scan(lambda c, row: (c + jnp.sin(b[0]), c * row), a[0], b)[1],
    lambda a, b: lax.while_loop(
        lambda c: c[0] < 2, lambda c: (c[0] + 1, c[2] - b, c[1]), (0, a, b)
    )[1],
]


@given(
    st.lists(st.tuples(st.sampled_from(STEPS), st.integers(0, 9), st.integers(0, 9)), max_size=8)
)
def test_a_random_program(steps):
    def program(a):
        values = [a, jnp.full_like(a, 2)]
        for step, *places in steps:
            values.append(step(*(values[-1 - place % len(values)] for place in places)))
        return functools.reduce(jnp.add, map(abs, values[-2:])) + 1

    agree(program, np.random.default_rng(0).normal(size=(12, 12)) / 4)


@given(
    st.sampled_from("?iIfd"),
    st.lists(st.integers(1, 3), max_size=3),
    st.sets(st.integers(0, 2)),
    st.integers(0, 2**31),
)
def test_every_reduction_over_any_axes(dtype, shape, axes, seed):
    axes = tuple(axis for axis in sorted(axes) if axis < len(shape))
    names = {"?": "max min and or", "i": "sum prod max min and or"}.get(
        dtype.lower(), "sum prod max min"
    )
    array = np.random.default_rng(seed).integers(0, 4, shape).astype(dtype)
    agree(lambda a: [getattr(lax, f"reduce_{name}")(a, axes) for name in names.split()], array)


def test_the_least_of_some_truths():
    agree(lambda a: ((a > 0).min(), (a > 0).max()), np.array([1.0, -1, 2]))


def test_a_long_sum_in_float32_keeps_its_digits():
    rows = np.full((20_000, 2), 1000.1, np.float32)
    sums = in_numpy(jax.make_jaxpr(lambda a: (a.sum(0), a.cumsum(0)[-1]))(rows))([rows], [])
    assert_allclose(np.array(sums) / 20_000, 1000.1, rtol=2e-7)


def test_a_local_setting_of_the_random_bits_is_kept():
    def draw(key):
        with jax.threefry_partitionable(False):
            return jax.random.bits(key, (3,))

    agree(draw, KEY, by_xla=1)


def test_a_parameter_that_no_rule_names_goes_to_xla():
    agree(lambda a: lax.exp(a, accuracy=lax.AccuracyMode.HIGHEST), B[0], by_xla=1)
