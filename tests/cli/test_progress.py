"""Progress is a bar on a screen, and an occasional line in a log."""

import io
import sys
from types import SimpleNamespace

import numpy as np
import pytest

import jaxci
from jaxci import progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


def written_in_100_seconds(stream, monkeypatch):
    clock = SimpleNamespace(monotonic=lambda: 0)
    monkeypatch.setattr(progress, "time", clock)
    monkeypatch.setattr(sys, "stderr", stream)
    with progress.Progress("Regions", 100, "pairs") as report:
        for second in range(100):
            clock.monotonic = lambda now=second: now
            report.show(second)
    return stream.getvalue()


def test_a_log_gets_plain_lines(monkeypatch):
    lines = [f"Regions: {done} of 100 pairs\n" for done in (3, 33, 63, 93)]
    assert written_in_100_seconds(io.StringIO(), monkeypatch) == "".join(lines)


@pytest.mark.parametrize("stream", [io.StringIO, Terminal])
def test_the_switch_of_tqdm_silences_lines_and_bars(stream, monkeypatch):
    monkeypatch.setenv("TQDM_DISABLE", "1")
    assert written_in_100_seconds(stream(), monkeypatch) == ""
    assert progress.immediate_bar(10, "fits", shown=True).disable


def test_the_regressions_of_one_region_report_their_progress(monkeypatch, capsys):
    model = jaxci.fit(np.random.default_rng(0).normal(size=(200, 5)), "robust", loss="huber")
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    model.region(0, 1)
    assert "Regressions: 1 of 8 fits" in capsys.readouterr().err


@pytest.mark.parametrize("screen", [Terminal, Notebook])
def test_a_screen_gets_a_bar(screen, monkeypatch):
    assert written_in_100_seconds(screen(), monkeypatch).startswith("\rRegions: |")
