"""How large the run is, and where its raw results are kept."""

import hashlib
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd
from tqdm import tqdm

from jaxci import study
from jaxci.orderings.limits import MAX_WORK
from jaxci.study.generator import Setting
from jaxci.study.plan import expand_settings

OURS = ("lrt", "slrt", "two_stage")
RIVALS = ("bootstrap_gds", "naive")
NAMES = {
    "lrt": "LRT",
    "slrt": "split LRT",
    "two_stage": "two-stage",
    "bootstrap_gds": "GDS bootstrap",
    "bootstrap_lingam": "LiNGAM bootstrap",
    "naive": "naive",
}
DENSITY_NAMES = {0.5: "density 0.5", 0.9: "density 0.9"}


@dataclass(frozen=True)
class Effort:
    """Replications for each setting, and the effort spent on the Sachs data."""

    ours: int  # for jaxci's methods
    rivals: int  # for the bootstrap and the naive interval
    twelve: int  # for the settings with twelve variables
    timing: int
    sachs_resamples: int
    sachs_split_work: int


FULL = Effort(
    ours=1000, rivals=300, twelve=100, timing=20, sachs_resamples=1000, sachs_split_work=MAX_WORK
)
QUICK = Effort(ours=2, rivals=1, twelve=1, timing=1, sachs_resamples=10, sachs_split_work=1)


@dataclass
class Experiment:
    """One run of the command. A setting that several parts need is simulated once."""

    effort: Effort
    output: Path
    cache: Path
    resume: bool = False
    executor: Executor | None = None
    _fresh: set[Path] = field(default_factory=set)

    def compare(self, grid: dict[str, Any]) -> pd.DataFrame:
        """Summarise our methods and their rivals. The rivals run on the first of our data sets."""
        ours = self.summary(grid, OURS, self.effort.ours)
        return pd.concat([ours, self.summary(grid, RIVALS, self.effort.rivals)], ignore_index=True)

    def summary(self, grid: dict[str, Any], methods: Sequence[str], count: int) -> pd.DataFrame:
        """Return one row for each setting and method."""
        settings = tqdm(expand_settings(grid), ", ".join(methods), unit="setting", disable=None)
        results = [self._results(setting, methods, count) for setting in settings]
        return study.summarize(pd.concat(results, ignore_index=True))

    def run(
        self, settings: Any, methods: Sequence[str], count: int, *, serial: bool
    ) -> pd.DataFrame:
        """Return raw results. An interrupt ends the command, so no half-done table is written."""
        executor = None if serial else self.executor
        results = study.run(settings, methods, count, executor=executor, progress=False)
        if results.attrs["interrupted"]:
            raise KeyboardInterrupt
        return results

    def _results(self, setting: Setting, methods: Sequence[str], count: int) -> pd.DataFrame:
        key = hashlib.sha256(repr((setting, tuple(methods), count)).encode()).hexdigest()
        path = self.cache / f"{key[:16]}.csv"
        if not (path in self._fresh or (self.resume and path.exists())):
            results = self.run(asdict(setting), methods, count, serial=False)
            self.cache.mkdir(parents=True, exist_ok=True)
            unfinished = path.with_suffix(".part")
            results.to_csv(unfinished, index=False)
            unfinished.replace(path)
            self._fresh.add(path)
        return pd.read_csv(path)
