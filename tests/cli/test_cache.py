"""The command keeps its compiled programs, and no state of that cache changes a result."""

import os
import subprocess
import sys

import jax
import numpy as np
import platformdirs
import pytest

import jaxci
from jaxci.cli import cache


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The command's cache folder, while JAX's own cache settings are at their defaults."""
    monkeypatch.setattr(platformdirs, "user_cache_path", lambda *_, **__: tmp_path)
    monkeypatch.setattr(cache.platform, "node", lambda: "machine")
    defaults = {
        "jax_enable_compilation_cache": True,
        "jax_compilation_cache_dir": None,
        "jax_compilation_cache_max_size": -1,
    }
    previous = {name: jax.config.values[name] for name in defaults}
    cache._configure(defaults)
    yield tmp_path / "machine"
    cache._configure(previous)


def run_program(name):
    """Compile or load a small program, whose files start with ``jit_`` and the name."""

    def double(x):
        return 2 * x

    double.__name__ = name
    with cache.cached_programs():
        assert float(jax.jit(double)(np.float32(3))) == 6


def stored(folder, pattern="*-cache"):
    return sorted(path.name.split("-")[0].removeprefix("jit_") for path in folder.glob(pattern))


def test_the_times_of_last_use_are_kept(folder):
    run_program("a")
    (last_use,) = folder.glob("*-atime")
    recorded = last_use.read_bytes()
    run_program("b")
    assert recorded and last_use.read_bytes() == recorded


@pytest.mark.parametrize("name", ["autotune_cache_dir", "other-cache", "other-cache.d"])
def test_a_subfolder_is_left_alone(folder, name):
    (folder / name).mkdir(parents=True)
    run_program("a")
    run_program("b")
    assert stored(folder, "jit_*-cache") == ["a", "b"] and (folder / name).is_dir()


def test_the_least_recently_used_program_is_deleted(folder, monkeypatch):
    run_program("a")
    (program,) = folder.glob("*-cache")
    monkeypatch.setattr(cache, "_MAX_BYTES", int(2.5 * program.stat().st_size))
    for name in "baca":
        run_program(name)
    assert stored(folder) == stored(folder, "*-atime") == stored(folder, "*-cache.*") == ["a", "c"]


def test_programs_without_a_time_of_last_use(folder):
    run_program("a")
    (program,) = folder.glob("*-cache")
    written = program.stat().st_mtime_ns
    next(folder.glob("*-atime")).unlink()
    run_program("b")
    run_program("a")
    assert stored(folder) == ["a", "b"] and program.stat().st_mtime_ns == written


def test_a_damaged_program_is_replaced(folder):
    run_program("a")
    (program,) = folder.glob("*-cache")
    program.write_bytes(b"damaged")
    run_program("a")
    assert program.read_bytes() != b"damaged"


def test_the_users_size_limit_holds(folder):
    jax.config.update("jax_compilation_cache_max_size", 10)
    run_program("a")
    assert stored(folder) == []


def test_the_settings_are_restored(folder):
    before = dict(jax.config.values)
    run_program("a")
    assert jax.config.values == before


@pytest.mark.skipif(sys.platform != "linux", reason="only there does XDG_CACHE_HOME move the cache")
@pytest.mark.slow
def test_a_new_a_used_a_damaged_and_an_unusable_cache(tmp_path):
    jaxci.study.simulate(3, 200, effect=True, seed=0).data.add_prefix("v").to_csv(
        tmp_path / "data.csv", index=False
    )

    def run(home, *more):
        inherited = {name: value for name, value in os.environ.items() if "_CACHE_" not in name}
        done = subprocess.run(
            [sys.executable, "-m", "jaxci", tmp_path / "data.csv", "--format", "json", *more],
            env=inherited | {"XDG_CACHE_HOME": str(home)},
            capture_output=True,
            check=True,
        )
        # Whether progress is reported depends on how long the run takes.
        messages = [line for line in done.stderr.splitlines() if not line.startswith(b"Regions:")]
        return done.stdout, messages

    def programs():
        paths = home.rglob("*-cache")
        return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in paths}

    home = tmp_path / "cache"
    expected = run(home, "--no-cache")
    assert not home.exists()
    assert run(home) == expected
    kept = programs()
    assert run(home) == expected and kept and programs() == kept
    for path, (content, _) in kept.items():
        path.write_bytes(content[:-40] + bytes(40))
    assert run(home) == expected
    assert all(not content.endswith(bytes(40)) for content, _ in programs().values())
    assert run(tmp_path / "data.csv") == expected  # a file is in the folder's place
