"""Kernels for bare calls, in memory and on disk."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxpricer import kernel_cache
from jaxpricer.compiled import Work, compiled


@pytest.fixture
def traces(tmp_path, monkeypatch):
    monkeypatch.setattr(kernel_cache, "_folder", tmp_path)
    return []


def kernel(traces, work=Work.ORDINARY):
    """A new one knows nothing but the disk, as in a new process."""

    def waves(scale, x):
        traces.append(x.shape)
        return jnp.exp(scale * x), jax.lax.fori_loop(0, 3, lambda _, y: jnp.sin(y), x)

    waves.__module__ = "jaxpricer"
    return compiled(waves, lambda *_: work)


@pytest.mark.parametrize("work", Work)
def test_every_way_of_compiling_gives_the_same_numbers(traces, work):
    x = np.linspace(-3, 3, 20)
    expected = np.exp(0.5 * x), np.sin(np.sin(np.sin(x)))
    for _ in range(2):
        np.testing.assert_allclose(kernel(traces, work)(0.5, x), expected, rtol=1e-15)


def test_the_disk_spares_tracing_for_new_numbers_but_not_for_new_shapes_or_source(traces, monkeypatch):
    kernel(traces)(1.0, np.ones(2))
    assert kernel(traces)(2.0, np.full(2, 3.0))[0][0] == pytest.approx(np.exp(6))
    kernel(traces)(1.0, np.ones(3))
    assert traces == [(2,), (3,)]
    monkeypatch.setattr(kernel_cache, "_source", lambda _: "another release")
    kernel(traces)(1.0, np.ones(2))
    assert len(traces) == 3


@pytest.mark.parametrize("damage", [lambda content: b"", lambda content: content[:-9] + bytes(9)])
def test_a_damaged_entry_is_replaced(traces, tmp_path, damage):
    kernel(traces)(1.0, np.ones(2))
    (entry,) = tmp_path.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    for _ in range(2):
        assert kernel(traces)(1.0, np.ones(2))[0][0] == pytest.approx(np.e)
    assert len(traces) == 2


def test_the_disk_keeps_a_limited_number(traces, tmp_path, monkeypatch):
    monkeypatch.setattr(kernel_cache, "_MOST_KEPT", 2)
    for size in (1, 2, 3):
        kernel(traces)(1.0, np.ones(size))
    assert len(list(tmp_path.iterdir())) == 2


def test_jax_clears_the_kernels_in_memory(traces):
    kernel_cache.keep_in(None)
    waves = kernel(traces)
    for step in (waves, waves, lambda *_: jax.clear_caches(), waves):
        step(1.0, np.ones(2))
    assert len(traces) == 2
