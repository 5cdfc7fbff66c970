"""The command keeps its compiled programs, and no state of that cache changes a result."""

import os
import subprocess
import sys

import pytest

import jaxci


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
        return done.stdout, done.stderr

    def programs():
        return {one: (one.read_bytes(), one.stat().st_mtime_ns) for one in home.rglob("*-cache")}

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
