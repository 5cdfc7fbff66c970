"""Keep the command's compiled programs for its next run, in JAX's persistent cache.

JAX limits the size of the cache, by deleting the programs that were used least recently. It never
replaces a damaged program, however. So we record each program's checksum, and delete the programs
that do not match theirs before JAX can load them.
"""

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

_MAX_BYTES = 20_000_000  # a program takes up to a few hundred kB
_JAX_UNLIMITED_SIZE = -1


@contextmanager
def cached_programs() -> Iterator[None]:
    """Use the user's cache folder, unless they have set up JAX's cache or switched it off."""
    config = jax.config.values
    is_wanted = config["jax_enable_compilation_cache"] and not config["jax_compilation_cache_dir"]
    folder = _prepare_folder() if is_wanted else None
    if folder is None:
        yield
        return
    settings: dict[str, object] = {
        "jax_compilation_cache_dir": str(folder),
        # By default JAX keeps only what took a second to compile, and most programs take less.
        "jax_persistent_cache_min_compile_time_secs": 0,
    }
    if config["jax_compilation_cache_max_size"] == _JAX_UNLIMITED_SIZE:
        settings["jax_compilation_cache_max_size"] = _MAX_BYTES
    previous_settings = {name: config[name] for name in settings}
    start_time = time.time() - 2  # some file systems round times to 2 seconds
    _configure(settings)
    try:
        with warnings.catch_warnings():
            # If JAX cannot read or write a program, it compiles it again, which costs only time.
            warnings.filterwarnings("ignore", "Error .* persistent compilation cache")
            warnings.filterwarnings("ignore", "Cache value .* exceeds the maximum cache size")
            yield
    finally:
        _configure(previous_settings)
        _record_checksums(folder, since=start_time)


def _prepare_folder() -> Path | None:
    """Return the cache folder without any damaged program, or None if it cannot be used."""
    try:
        # A program is machine code, and several machines can share one home folder.
        folder = platformdirs.user_cache_path("jaxci", appauthor=False) / platform.node()
        folder.mkdir(0o700, parents=True, exist_ok=True)
        for program in folder.glob("*-cache"):
            with suppress(FileNotFoundError):  # another run of the command has just deleted it
                _check_program(program)
        for checksum_file in folder.glob("*-cache.*"):
            if checksum_file.is_file() and not checksum_file.with_suffix("").exists():
                checksum_file.unlink(missing_ok=True)
    except (OSError, RuntimeError):  # RuntimeError means that the user has no home folder
        return None
    return folder


def _check_program(program: Path) -> None:
    """Delete a program that does not match its checksum, or else make it ready for JAX."""
    last_use_file = program.with_name(program.name.removesuffix("-cache") + "-atime")
    if program.is_file() and not _checksum_file(program).exists():
        program.unlink()
        last_use_file.unlink()
    else:
        # A program stored without a size limit lacks this file, and JAX 0.10 then fails to store
        # any other program. If the file is empty, the program is among the first to be deleted.
        last_use_file.touch()


def _record_checksums(folder: Path, since: float) -> None:
    """Record the checksums of the programs that JAX has written since the given time."""
    with suppress(OSError):
        for program in folder.glob("*-cache"):
            if program.is_file() and program.stat().st_mtime >= since:
                _checksum_file(program).touch()


def _checksum_file(program: Path) -> Path:
    """Return the path of an empty file whose name ends in the checksum of the program's content."""
    checksum = hashlib.sha256(program.read_bytes()).hexdigest()[:16]
    return program.with_name(f"{program.name}.{checksum}")


def _configure(settings: dict[str, object]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()
