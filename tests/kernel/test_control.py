"""Loops, branches and callbacks, in lanes that disagree; and what the kernel refuses."""

import subprocess
import sys
import threading

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import io_callback

from jaxevop import kernel
from jaxevop.kernel import Kernel, UnsupportedError, costs, machine
from tests.kernel.both import assert_same, compiled, compiling_for, in_kernel, processors

COUNTS = np.arange(21, dtype=np.int32)


def collatz(n):
    def step(carry):
        n, steps = carry
        return lax.cond(n % 2 == 0, lambda: n // 2, lambda: 3 * n + 1), steps + 1

    return lax.while_loop(lambda carry: carry[0] > 1, step, (n, 0))[1]


def loops(n, x):
    def exchange(carry, row):
        a, b, c, count = carry
        return (b, a.T + row[None], c.at[count % len(c)].add(a[0]), count + 1), (a[0], count)

    def shift(i, y):
        return jnp.roll(y, 1, 0) + y.at[i % len(y)].set(i)

    scanned = [lax.scan(exchange, (x, x * 2, x, 0), x, reverse=way) for way in (False, True)]
    branches = [lambda: x, lambda: x.T, lambda: lax.fori_loop(0, n % 4, shift, x), lambda: x * 0]
    none = lax.scan(exchange, (x, x, x, 0), x[:0])
    inner = (
        jax.vmap(collatz)(n + jnp.arange(len(x))),
        jax.vmap(lambda k: lax.fori_loop(0, k, shift, x))(n % jnp.array([2, 3])),
    )
    return scanned, lax.switch(n % 6 - 1, branches), lax.fori_loop(0, 3, shift, x), none, inner


@pytest.mark.parametrize("size", [2, 4, 15])
@pytest.mark.parametrize("processor", processors(), ids=lambda x: f"{x.lanes} lanes")
def test_loops_and_branches(size, processor, monkeypatch):
    monkeypatch.setattr(costs, "_UNROLLING", 0)
    x = np.random.default_rng(0).integers(0, 5, (len(COUNTS), size, size), np.int32)
    with compiling_for(processor):
        assert_same(loops, COUNTS, x)


def test_loops_and_branches_that_all_lanes_share():
    x = np.arange(25, dtype=np.int32).reshape(5, 5)
    for n in (0, 3, 4):
        assert_same(lambda n, x, k: (loops(n, x), loops(n, x + k)), COUNTS, shared=(np.int32(n), x))


def test_a_loop_that_would_never_end_is_not_run_where_its_branch_is_not_taken():
    def count_down(n):
        return lax.cond(
            n % 2 == 0, lambda: lax.while_loop(lambda k: k != 0, lambda k: k - 2, n), lambda: n
        )

    assert in_kernel(count_down, COUNTS)[0].tolist() == (COUNTS * (COUNTS % 2)).tolist()


def test_an_array_that_a_loop_updates_is_not_copied():
    def filled(n):
        return lax.fori_loop(0, 5000, lambda i, x: x.at[i].set(n * i), jnp.zeros(5000, int)).sum()

    made = compiled(filled, COUNTS)
    assert made([COUNTS])[0][0].tolist() == [n * 4999 * 2500 for n in COUNTS.tolist()]
    assert made.scratch_bytes < 1.1 * 5000 * 4 * machine.this_processor().lanes


@pytest.mark.parametrize("method", [None, "sequential", "expand_dims", "broadcast_all"])
def test_a_callback_is_made_for_the_lanes_that_reach_it_and_no_others(method, precision):
    seen = []

    def scale(factor, x):
        seen.extend(np.ravel(x[..., 0]).tolist())
        return np.asarray(x) * np.asarray(factor)[..., None]

    def function(factor, n):
        x = jnp.stack([n, n + 0.5])
        return lax.cond(
            n % 3 == 0,
            lambda: jax.pure_callback(scale, x, factor, x, vmap_method=method),
            lambda: x,
        )

    (found,) = in_kernel(function, COUNTS, shared=(np.float32(2),))
    assert sorted(seen) == list(range(0, 21, 3))
    assert found[:, 1].tolist() == [(n + 0.5) * (1 if n % 3 else 2) for n in range(21)]


def test_side_effects_happen_once_for_each_pass_of_each_lane(capsys):
    seen = []

    def step(k):
        io_callback(lambda k: seen.append(int(k)), None, k)
        jax.debug.callback(lambda k: seen.append(-int(k)), k)
        return k - 1

    def function(n):
        jax.debug.print("from {}", n)
        return lax.while_loop(lambda k: k > 0, step, n)

    in_kernel(function, COUNTS[:3])
    assert sorted(seen) == [-2, -1, -1, 1, 1, 2]
    assert sorted(capsys.readouterr().out.splitlines()) == ["from 0", "from 1", "from 2"]


def test_a_callbacks_error_ends_the_kernel_and_is_raised():
    checked = compiled(lambda n: eqx.error_if(n, n == 20, "twenty"), COUNTS)
    assert checked([COUNTS[:20]])[0][0].tolist() == list(range(20))
    with pytest.raises(jax.errors.JaxRuntimeError, match="twenty"):
        checked([COUNTS])
    with pytest.raises(jax.errors.JaxRuntimeError, match=r"declared to return int32 of shape \(\)"):
        in_kernel(lambda n: jax.pure_callback(lambda n: np.zeros(9, "i4"), n, n), COUNTS)


def test_a_librarys_own_primitives_mean_what_they_mean_for_one_campaign():
    def halved(n):
        step = lambda x: (x[0] / 2, x[1] + 1)  # noqa: E731
        return eqx.internal.while_loop(
            lambda x: x[0] > 1, step, (n * 1.0, 0), max_steps=64, kind="checkpointed"
        )

    assert_same(halved, COUNTS)


def test_sums_over_campaigns_leave_out_spare_lanes_and_serve_any_length():
    def terms(numbers, n):
        return lax.scan(lambda total, k: (total + k, (n > k, 1e20 + n * 1e14)), n, numbers)

    made = Kernel(jax.make_jaxpr(terms)(COUNTS[:2], COUNTS[0]), [False, True], summed=2, length=0)
    for length in (1, 7):
        (totals,), ((above,), (first, second)) = made([COUNTS[:length], COUNTS])
        assert totals.tolist() == (COUNTS + COUNTS[:length].sum()).tolist()
        assert above.tolist() == [20 - k for k in range(length)]
        spread = np.sqrt(second / 21 - (first / 21) ** 2)
        np.testing.assert_allclose(spread, 1e14 * COUNTS.std(), 0.01)

    def averaged(numbers, n):
        total, (above, _) = terms(numbers, n)
        return total + numbers[-1], above

    with pytest.raises(UnsupportedError, match="straight from one scan"):
        Kernel(jax.make_jaxpr(averaged)(COUNTS, COUNTS[0]), [False, True], summed=1, length=0)


def test_arguments_of_other_shapes_or_types_are_refused_and_any_layout_is_read():
    x = np.arange(60, dtype=np.float32).reshape(5, 4, 3)
    made = compiled(lambda w, x: x * w, x, shared=(x[0],))
    for wrong in ([x[0, :3], x], [x[0], x[:, :3]], [x[0], x.astype(np.float16)]):
        with pytest.raises(TypeError, match="argument"):
            made(wrong)
    for rows in (np.asfortranarray(x), x[::-2], np.broadcast_to(x[1], x.shape), x[:0]):
        np.testing.assert_array_equal(made([np.asfortranarray(x[0]), rows])[0][0], rows * x[0])


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda n: jnp.linalg.svd(n * jnp.ones((2, 2)))[1], "no rule for the primitive 'svd'"),
        (lambda n: jnp.abs(n * 1j), "no numbers of type complex64"),
        (lambda n: n.astype(jnp.bfloat16), "no numbers of type bfloat16"),
        (lambda n: jax.random.bits(jax.random.key(n, impl="rbg")), "no numbers of type key<rbg>"),
        (lambda n: jnp.cumsum(jnp.full(2**24, n))[n], "too large for lanes"),
        (lambda n: jnp.sort(jnp.arange(9000) % (n + 1))[-1], "slower at sorting 9,000 numbers"),
    ],
)
def test_it_says_what_it_cannot_do_and_vmap_then_takes_the_plain_path(function, reason):
    with pytest.raises(UnsupportedError, match=reason):
        compiled(function, COUNTS)
    with pytest.raises(ValueError, match=f"path is 'kernel', but .*{reason}"):
        kernel.vmap(function, COUNTS[:1], "kernel")
    if "large" not in reason:
        np.testing.assert_array_equal(kernel.vmap(function, COUNTS), jax.vmap(function)(COUNTS))


def test_threads_share_a_kernel():
    made, found = compiled(collatz, COUNTS), {}
    starts = [np.arange(k, k + 5000, dtype=np.int32) for k in range(4)]
    threads = [
        threading.Thread(target=lambda k=k: found.update({k: made([starts[k]])[0][0]}))
        for k in range(4)
    ]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert found[0][27] == 111
    assert all((found[k][:-k] == found[0][k:]).all() for k in (1, 2, 3))


SMALL_STACK = """
import threading, jax.numpy as jnp, numpy as np
from tests.kernel.both import compiled

def wide(x):  # all of its 6,000 powers are needed until the very end
    powers = [x]
    for _ in range(500):
        powers.append(powers[-1] * x)
    total = 0
    for power in reversed(powers):
        total = total * 0.5 + power
    return total

x = np.ones((40, 12), np.float32)
made = compiled(wide, x)
threading.stack_size(2**16)
thread = threading.Thread(target=lambda: print(made([x])[0][0].mean()))
thread.start()
thread.join()
"""


@pytest.mark.slow
def test_a_large_frame_does_not_overflow_a_small_stack():
    assert float(subprocess.check_output([sys.executable, "-c", SMALL_STACK])) == 2


def test_it_compiles_for_neon(monkeypatch):
    """This machine may not be able to run that, so only the instructions are looked at."""
    from llvmlite import binding

    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    texts = []

    def assemble(text, processor):
        with machine.prepared(text, processor) as (module, target):
            texts.append(target.emit_assembly(module))

    def function(table, n, x):
        return (
            loops(n, x),
            table[n, :3],
            jnp.exp(x * 0.5 + 1),
            jnp.sin(n),
            jnp.zeros(99).at[n].set(1),
        )

    monkeypatch.setattr(machine, "MachineCode", assemble)
    with compiling_for(machine.Processor("aarch64-unknown-linux-gnu", "generic", "+neon", 4)):
        compiled(
            function, COUNTS, np.zeros((21, 4, 4), np.int32), shared=(np.zeros((50, 4), "f4"),)
        )
    assert all(word in texts[0].lower() for word in ("fmla", ".4s", "fpcr"))
