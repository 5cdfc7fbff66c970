"""Keep the command's compiled programs for its next run, in JAX's persistent cache."""

import hashlib
import platform
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import jax
import platformdirs
from jax.experimental.compilation_cache import compilation_cache

_FOLDER = "jax_compilation_cache_dir"
# By default JAX keeps only what took a second to compile, and most of our programs take less.
_MIN_SECONDS = "jax_persistent_cache_min_compile_time_secs"
_MAX_PROGRAMS = 100


@contextmanager
def cached_programs() -> Iterator[None]:
    """Use the user's cache folder, unless they have set up JAX's cache or switched it off."""
    before = {name: getattr(jax.config, name) for name in (_FOLDER, _MIN_SECONDS)}
    wanted = jax.config.jax_enable_compilation_cache and not before[_FOLDER]  # type: ignore[attr-defined]
    folder = _checked_folder() if wanted else None
    if folder is None:
        yield
        return
    started = time.time() - 2  # some file systems keep coarse times
    _configure({_FOLDER: str(folder), _MIN_SECONDS: 0})
    try:
        with warnings.catch_warnings():
            # JAX compiles anew what it cannot read or write, so nothing is lost but time.
            warnings.filterwarnings("ignore", "Error .* persistent compilation cache")
            yield
    finally:
        _configure(before)
        with suppress(OSError):
            for program in folder.glob("*-cache"):
                if program.stat().st_mtime >= started:
                    _seal(program).touch()


def _checked_folder() -> Path | None:
    """Return the folder, without its damaged and its oldest programs; None if that fails."""
    try:
        # A program is machine code, and several machines can share one home folder.
        folder = platformdirs.user_cache_path("jaxci", appauthor=False) / platform.node()
        folder.mkdir(0o700, parents=True, exist_ok=True)
        programs = sorted(folder.glob("*-cache"), key=lambda path: -path.stat().st_mtime)
        sound = [one for one in programs[:_MAX_PROGRAMS] if _seal(one).exists()]
        for path in set(folder.iterdir()) - {*sound, *map(_seal, sound)}:
            path.unlink(missing_ok=True)
    except (OSError, RuntimeError):  # the second if there is no home folder
        return None
    return folder


def _seal(program: Path) -> Path:
    """Return the empty file that vouches for a program's content, which JAX does not check."""
    return program.with_name(
        f"{program.name}.{hashlib.sha256(program.read_bytes()).hexdigest()[:16]}"
    )


def _configure(settings: dict[str, object]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()
