"""Turn an analysis's numbers, which are by index, into results that name their variables."""

from collections.abc import Hashable, Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxci import text
from jaxci.fits.targets.built_in import (
    DirectEffect,
    Expression,
    MediatedEffect,
    Target,
    describe,
    in_full,
    parts,
)
from jaxci.inference.analysis import Analysis
from jaxci.inference.answers import RawProfile, RawRegion
from jaxci.inference.quantity import TargetLike
from jaxci.inference.two_stage.impulse_response import RawResponse
from jaxci.names import Pair
from jaxci.results import caveats
from jaxci.results.check import Check
from jaxci.results.impulse_response import ImpulseResponse
from jaxci.results.profile import Profile, profile_of
from jaxci.results.region import Region, region_of
from jaxci.results.summary import Summary, condition_facts, design_facts
from jaxci.results.wording import TOTAL_EFFECT


class ResultBuilder:
    """Makes the results of one analysis."""

    def __init__(self, analysis: Analysis) -> None:
        self._analysis = analysis
        self._sample = analysis.problem.sample

    def names(self, indices: Iterable[int]) -> tuple[Hashable, ...]:
        """Return the names of some variables."""
        return tuple(self._sample.variables[k] for k in indices)

    def weights(self) -> pd.DataFrame:
        """Return the direct effects in the best fit."""
        rows, columns = (self._labels().set_names([role]) for role in ("effect", "cause"))
        return pd.DataFrame(self._analysis.weights(), rows, columns)

    def subject(self, pair: Pair | None) -> dict[str, Any]:
        """Return the fields that say which total effect a result is about, and how it was made."""
        cause, effect = (None, None) if pair is None else map(self._sample.name_of, pair)
        alpha, method = self._analysis.problem.alpha, self._analysis.method.name
        fields = {"cause": cause, "effect": effect, "alpha": alpha, "method": method}
        against = self._sample.against([cause])
        return fields | {"target": TOTAL_EFFECT + against} if against else fields

    def target_subject(self, target: TargetLike) -> dict[str, Any]:
        """Return the same fields for any other target."""
        built_in = parts(target) if isinstance(target, Expression) else ()
        against = self._sample.against(part.cause for part in built_in)
        if isinstance(target, Target):
            pair = self._sample.pair(target.cause, target.effect)
            return self.subject(pair) | {"target": describe(target) + against}
        return self.subject(None) | {"target": target_in_words(target, "target") + against}

    def region(self, raw: RawRegion, pair: Pair, **fields: Any) -> Region:
        """Return the region for a total effect."""
        return region_of(raw, self.subject(pair) | fields, self._is_assumed_zero(raw, pair))

    def impulse_response(
        self, raw: Mapping[int, RawResponse], pair: Pair, simultaneous: bool
    ) -> ImpulseResponse:
        """Return the impulse response, given its numbers at each horizon."""
        subject = self.subject(pair) | {"simultaneous": simultaneous}
        against = self._sample.against([subject["cause"]])
        regions = {}
        for horizon, response in raw.items():
            # At horizon 0 the response is the total effect.
            target = {"target": f"response at horizon {horizon}{against}"} if horizon else {}
            is_assumed = self._is_assumed_zero(response.region, pair)
            regions[horizon] = region_of(response.region, subject | target, is_assumed)
        caveats.warn_if_conservative(list(regions.values()))
        cause = text.name(subject["cause"])
        return ImpulseResponse(regions, raw, cause + against if against else f"one unit of {cause}")

    def target_region(self, raw: RawRegion, target: TargetLike, pair: Pair | None) -> Region:
        """Return the region for another target. `pair` is that of a single built-in one."""
        is_assumed = pair is not None and self._is_assumed_zero(raw, pair, target)
        region = region_of(raw, self.target_subject(target), is_assumed)
        caveats.warn_if_conservative([region])
        return region

    def profile(self, raw: RawProfile, psi: np.ndarray, subject: dict[str, Any]) -> Profile:
        """Return the profile of the values `psi`."""
        profile = profile_of(psi, raw, subject)
        caveats.warn_if_unsettled(profile)
        return profile

    def check(self) -> Check:
        """Return the test of independent errors if they are assumed, else of equal variances."""
        independence = self._analysis.independence
        if independence is not None:
            return Check(
                statistic=independence.statistic,
                pvalue=independence.pvalue,
                variances=self._error_variances(independence.variances),
                _dependence=independence.finding,
            )
        diagnostics = self._analysis.diagnostics
        pvalue, doubts = diagnostics.equal_variance_test()
        return Check(
            statistic=diagnostics.variances.statistic,
            pvalue=pvalue,
            variances=self._error_variances(diagnostics.variances.variances),
            doubts=doubts,
            _is_assumed=getattr(self._analysis.method, "variance_ratio", 1) == 1,
        )

    @cached_property
    def summary(self) -> Summary:
        """What a model shows when it is printed."""
        analysis, sample, problem = self._analysis, self._sample, self._analysis.problem
        ranks_by_rss = analysis.orderings is not None
        knowledge = [f"knowledge of {problem.rules.description}"] * bool(problem.rules.description)
        least, most = analysis.count_orders(quick=True) if ranks_by_rss else (0, 1)
        shows_order = ranks_by_rss and not problem.constraints
        return Summary(
            variables=sample.variables,
            covariates=sample.covariates,
            n=problem.all_rows.n,
            dropped=problem.all_rows.dropped,
            design=(*design_facts(problem.all_rows), *condition_facts(problem.experiments)),
            method=analysis.method.name,
            alpha=problem.alpha,
            notes=(*analysis.notes(), *knowledge),
            order=self.names(analysis.best_order()) if shows_order else None,
            plausible_orders=most if least == most else None,
            check=self.check() if ranks_by_rss or analysis.independence else None,
        )

    def _is_assumed_zero(self, raw: RawRegion, pair: Pair, target: object = None) -> bool:
        """Whether the region is zero alone because the knowledge leaves the effect no path."""
        cause, effect = self._sample.columns.variables_of(pair)
        edges, paths = self._possible_paths
        possible = (edges if isinstance(target, DirectEffect) else paths)[effect, cause]
        if isinstance(target, MediatedEffect):
            mediators = list(map(self._sample.position, target.through))
            possible &= (paths[mediators, cause] & paths[effect, mediators]).any()
        return not raw.intervals and not possible

    @cached_property
    def _possible_paths(self) -> tuple[np.ndarray, np.ndarray]:
        return self._analysis.problem.rules.possible_paths(self._sample.d)

    def _labels(self) -> pd.Index:
        return pd.Index(self._sample.variables, tupleize_cols=False)

    def _error_variances(self, variances: np.ndarray) -> pd.Series:
        return pd.Series(variances, self._labels(), name="error variance")


def target_in_words(target: TargetLike, unnamed: str) -> str:
    """Return a target in words, with its variables. An anonymous function is called `unnamed`."""
    if isinstance(target, Expression):
        return in_full(target)
    name = getattr(target, "__name__", "<lambda>")
    return unnamed if name == "<lambda>" else name
