"""Kernels for eager calls, in memory and on disk."""

import os
import shutil
import subprocess
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import BLACK, ROOT, assert_close, write

import jaxpricer as jp
from jaxpricer.cli import cache as command_cache
from jaxpricer.runtime import Work, cache, kernel, sources, traces


@pytest.fixture
def tracings(tmp_path, monkeypatch):
    monkeypatch.setattr(traces, "_folder", tmp_path)
    return []


def new_kernel(tracings, work=Work.ORDINARY):
    """It knows nothing but the disk, as in a new process."""

    def waves(scale, x):
        tracings.append(x.shape)
        return jnp.exp(scale * x), jax.lax.fori_loop(0, 3, lambda _, y: jnp.sin(y), x)

    waves.__module__ = "jaxpricer"
    return kernel(work)(waves)


@pytest.mark.parametrize(("code", "work"), [("quick", Work.ORDINARY), *(("full", work) for work in Work)])
def test_every_way_of_compiling_gives_the_same_numbers(tracings, monkeypatch, code, work):
    monkeypatch.setenv("JAXPRICER_COMPILE", code)
    x = np.linspace(-3, 3, 20)
    for _ in range(2):
        assert_close(new_kernel(tracings, work)(0.5, x), (np.exp(0.5 * x), np.sin(np.sin(np.sin(x)))), rtol=1e-15)
    assert len(tracings) == 1


def test_the_disk_spares_tracing_for_new_numbers_but_not_for_new_shapes_or_source(tracings, monkeypatch):
    new_kernel(tracings)(1.0, np.ones(2))
    assert new_kernel(tracings)(2.0, np.full(2, 3.0))[0][0] == pytest.approx(np.exp(6))
    new_kernel(tracings)(1.0, np.ones(3))
    assert tracings == [(2,), (3,)]
    monkeypatch.setattr(sources, "digest_at_import", lambda _: "another release")
    new_kernel(tracings)(1.0, np.ones(2))
    assert len(tracings) == 3


@pytest.mark.parametrize("damage", [lambda content: b"", lambda content: content[:-9] + bytes(range(9))])
def test_a_damaged_program_is_replaced(tracings, tmp_path, damage):
    new_kernel(tracings)(1.0, np.ones(2))
    (entry,) = tmp_path.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    for _ in range(2):
        assert new_kernel(tracings)(1.0, np.ones(2))[0][0] == pytest.approx(np.e)
    assert len(tracings) == 2


@pytest.mark.parametrize("device", ["cpu", jax.devices("cpu")[0]], ids=["by name", "in particular"])
def test_programs_are_stored_for_the_default_device_when_the_default_backend_is_another(tracings, monkeypatch, device):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr("jax._src.export._export.default_export_platform", lambda: "cuda")
    with jax.default_device(device):
        for _ in range(2):
            assert new_kernel(tracings)(1.0, np.ones(2))[0][0] == pytest.approx(np.e)
    assert len(tracings) == 1


def test_jax_clears_the_kernels_in_memory(tracings):
    traces.keep_in(None)
    waves = new_kernel(tracings)
    for step in (waves, waves, lambda *_: jax.clear_caches(), waves):
        step(1.0, np.ones(2))
    assert len(tracings) == 2


def test_a_subclass_of_the_users_is_traced_afresh_when_its_code_changes(tracings):
    def price_with(factor):
        class Scaled(jp.Constant):
            def transform(self, problem):
                return jp.Constant(sigma=factor * self.sigma).transform(problem)

        model = jp.Hybrid(spot=100.0, volatility=Scaled(sigma=0.1), domestic=BLACK.domestic)
        return jp.price(model, jp.European(strike=100.0, expiry=1.0))

    assert price_with(1.0) < price_with(2.0) == pytest.approx(9.413403)


@pytest.fixture
def own_folder(tmp_path):
    yield tmp_path / "cache"
    jp.enable_cache()


def test_entries_are_private_whatever_the_umask_and_are_limited_in_number(own_folder, monkeypatch):
    before = os.umask(0o002)
    try:
        own_folder.mkdir(mode=0o755)
        (entries,) = jp.enable_cache(own_folder).iterdir()
    finally:
        os.umask(before)
    assert entries.stat().st_mode & 0o077 == 0
    for n in range(4):
        os.utime(write(entries / str(n), ""), (n, n))
    monkeypatch.setattr(cache, "_MOST_FILES", 2)
    jp.enable_cache(own_folder)
    assert sorted(file.name for file in entries.iterdir()) == ["2", "3"]


def test_machine_code_that_was_cut_short_is_replaced(own_folder, monkeypatch):
    monkeypatch.setattr(cache, "_SHORTEST_COMPILATION", 0.0)
    (entries,) = jp.enable_cache(own_folder).iterdir()
    new_kernel([])(1.0, np.ones(2))
    (entry,) = entries.glob("jit_waves*-cache")
    whole = entry.read_bytes()
    entry.write_bytes(whole[: len(whole) // 2])
    jp.enable_cache(own_folder)
    with warnings.catch_warnings(action="error"):
        assert new_kernel([])(1.0, np.ones(2))[0][0] == pytest.approx(np.e)
    assert entry.stat().st_size > 0.9 * len(whole)


def test_a_cache_that_others_can_write_to_is_not_used(own_folder, capsys):
    own_folder.mkdir()
    own_folder.chmod(0o775)
    with pytest.raises(jp.InputError, match="others may write"):
        jp.enable_cache(own_folder)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAXPRICER_CACHE_DIR", str(own_folder))
        command_cache.enable(is_off=False)
    assert "others may write" in capsys.readouterr().err
    assert (traces._folder, jax.config.jax_compilation_cache_dir) == (None, None)


PRICE = """
import jaxpricer as jp
jp.enable_cache()
model = jp.Hybrid(spot=100.0, volatility=jp.Constant(sigma=0.2), domestic=jp.Rates(rate=0.03))
call, price = jp.European(strike=100.0, expiry=1.0), jp.price
{}
print(price(model, call))
"""


def price_in_a_new_process(folder, then="", **settings):
    environment = os.environ | {"JAXPRICER_CACHE_DIR": str(folder / "ours")} | settings
    command = [sys.executable, "-c", PRICE.format(then)]
    return float(subprocess.check_output(command, cwd=folder, env=environment, text=True))


@pytest.mark.slow
def test_our_cache_may_be_deleted_beside_the_users_own_for_jax(tmp_path):
    theirs = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    prices = [price_in_a_new_process(tmp_path, **theirs)]
    shutil.rmtree(tmp_path / "ours")
    prices += [price_in_a_new_process(tmp_path, **theirs) for _ in range(3)]
    assert_close(prices, 9.413403, atol=1e-6)
    assert {file.suffix for file in tmp_path.glob("ours/*/*")} == {".program"}
    assert list((tmp_path / "jax").iterdir())


@pytest.mark.slow
def test_source_that_is_edited_after_the_import_never_gets_the_old_program(tmp_path):
    source = shutil.copytree(ROOT / "jaxpricer", tmp_path / "jaxpricer") / "models/volatility/constant.py"
    edited = write(tmp_path / "edited", source.read_text().replace("sigma**2", "sigma**2 * 0"))
    edit = f"import shutil; shutil.copy({str(edited)!r}, {str(source)!r})"
    assert price_in_a_new_process(tmp_path, then=edit) == pytest.approx(9.413403)
    assert price_in_a_new_process(tmp_path) == pytest.approx(100 - 100 * np.exp(-0.03))
