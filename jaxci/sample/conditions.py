"""Experimental conditions: which rows are the controls, and what each other condition acts on."""

from collections import Counter
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxci import text
from jaxci.errors import DataError
from jaxci.names import as_names, listing
from jaxci.sample import requirements
from jaxci.sample.sample import Sample

# The test of a condition has been simulated down to these sizes (docs/evidence.md).
_MIN_ROWS = 5
_MIN_CLUSTERS = 3


@dataclass(frozen=True, eq=False)
class Experiments:
    """A table with several conditions. The fields after `control` describe those with targets."""

    all_rows: Sample  # it codes the columns, and is never analysed as one sample
    control: Sample
    names: tuple[Hashable, ...]
    targets: np.ndarray  # (conditions, d)
    rows: tuple[np.ndarray, ...]  # each condition's rows in use, as indices into the table

    def acting_only_on(self, cause: int) -> list[int]:
        """Return the conditions whose one target is this variable."""
        is_only_target = self.targets[:, cause] & (self.targets.sum(axis=1) == 1)
        return list(np.flatnonzero(is_only_target).tolist())

    def sample_for(self, cause: int) -> Sample:
        """Return the rows from which the total effects of a cause are estimated.

        These are the control rows, and those of the conditions that act on the cause alone. The
        regression of an effect on the cause and its predecessors is the same in all of them.
        """
        assert self.control.selection is not None
        conditions = self.acting_only_on(cause)
        selection = self.control.selection.copy()
        for condition in conditions:
            selection[self.rows[condition]] = True
        return self.control.subset(selection) if conditions else self.control


def describe_rows(experiments: Experiments, are_pooled: bool) -> str:
    """Return the line of the model's summary that says which rows give the sizes of effects."""
    control = f"the {experiments.control.n:,} control rows"
    added = []
    for cause, name in enumerate(experiments.control.variables if are_pooled else ()):
        if conditions := experiments.acting_only_on(cause):
            count = sum(len(experiments.rows[k]) for k in conditions)
            levels = text.names(experiments.names[k] for k in conditions)
            added.append(f"those of {text.name(name)} also from the {count:,} rows of {levels}")
    if not added:
        return f"the sizes of all effects come from {control}"
    return f"the sizes of total effects come from {control}, and {'; '.join(added)}"


def check_arguments(condition: Hashable, intervened: object) -> None:
    """Require both of `fit`'s arguments for experiments, or neither."""
    example = "intervened={'control': [], 'drug': ['x']}"
    if condition is None and intervened is not None:
        raise ValueError("intervened needs condition, the column that names each row's condition.")
    if condition is not None and not isinstance(intervened, Mapping):
        raise ValueError(
            f"condition needs intervened, which gives each level of {condition!r} the variables "
            f"that it acts on, as in {example}; got {type(intervened).__name__}."
        )


def split_conditions(all_rows: Sample, intervened: Mapping[Any, Any]) -> Experiments:
    """Separate the control rows from the experiments, and check that each part can be analysed."""
    design = all_rows.design
    column, codes = design.condition_column, design.conditions
    assert codes is not None
    if all_rows.copies or design.second:
        raise ValueError(
            "condition does not work with imputation, with two-way clusters, or with a variable "
            "that is curved or has more than two levels. The test of an experiment needs a linear "
            "model on one complete data set. A covariate can be curved, or have many levels."
        )
    if all_rows.selection is not None:
        codes = np.where(all_rows.selection, codes, np.nan)
    by_level = {level: np.flatnonzero(codes == k) for k, level in enumerate(design.condition_names)}
    _require_same_levels([k for k in by_level if len(by_level[k])], list(intervened), column)
    targets = {level: _targets(all_rows, level, names) for level, names in intervened.items()}

    is_control = np.zeros(len(codes), bool)
    for level in targets:
        is_control[by_level[level]] = not targets[level].any()
    if not is_control.any():
        raise DataError(
            f"There are no control rows: every level of {column!r} has a target in intervened. "
            "Give the level in which nothing was changed an empty list of targets."
        )
    names = tuple(level for level in targets if targets[level].any())
    for level in names:
        _require_enough_rows(all_rows, level, by_level[level])
    return Experiments(
        all_rows,
        _control_sample(all_rows, is_control),
        names,
        np.array([targets[level] for level in names], bool).reshape(len(names), all_rows.d),
        tuple(by_level[level] for level in names),
    )


def _require_same_levels(present: list[Hashable], listed: list[Hashable], column: Hashable) -> None:
    if unlisted := [level for level in present if level not in set(listed)]:
        raise DataError(
            f"The column {column!r} has the level {listing(unlisted)}, which intervened does not "
            f"list; it lists {listing(listed) or 'none'}. Give every level its targets, with none "
            "for the control rows, or drop its rows."
        )
    if absent := [level for level in listed if level not in set(present)]:
        raise DataError(
            f"The level {listing(absent)} is listed in intervened, but no row in use has it. The "
            f"levels of {column!r} are {listing(present)}."
        )


def _targets(sample: Sample, level: Hashable, names: object) -> np.ndarray:
    """Return the mask of the variables that a condition acts on."""
    is_label = isinstance(names, tuple) and names in sample.variables
    mask = np.zeros(sample.d, bool)
    for name in [names] if is_label else as_names(names):
        if isinstance(name, Hashable) and name in set(sample.covariates):
            raise ValueError(
                f"The condition {level!r} acts on {name!r}, which is a covariate. A target must be "
                "a variable, so remove it from the covariates, and put it in the first tier."
            )
        try:
            mask[sample.position(name)] = True
        except ValueError as error:
            raise ValueError(f"Among the targets of the condition {level!r}: {error}") from None
    return mask


def _require_enough_rows(sample: Sample, level: Hashable, rows: np.ndarray) -> None:
    if len(rows) < _MIN_ROWS:
        raise DataError(
            f"Too few rows: the condition {level!r} has {len(rows)}, and its test needs at least "
            f"{_MIN_ROWS}. Merge it with a condition that has the same targets, or drop its rows."
        )
    clusters = sample.design.clusters
    if clusters is not None and (count := len(np.unique(clusters[rows]))) < _MIN_CLUSTERS:
        raise DataError(
            f"Too few clusters: the rows of the condition {level!r} are in {count} of "
            f"{sample.design.cluster_column!r}, and its test needs at least {_MIN_CLUSTERS}. With "
            "fewer, it cannot tell the condition's effect from the clusters' own."
        )


def _control_sample(all_rows: Sample, is_control: np.ndarray) -> Sample:
    table = all_rows.rows()
    numeric = np.flatnonzero(~table.categorical)
    values = table.values[is_control][:, numeric]
    exempt = 0 if all_rows.center else len(numeric) - all_rows.d
    try:
        requirements.check_shape(
            len(values), all_rows.d, all_rows.covariate_columns, all_rows.center
        )
        is_constant = np.ptp(values, axis=0) == 0
        if constant := [table.labels[k] for k in numeric[exempt:][is_constant[exempt:]]]:
            raise DataError(
                f"In them, {listing(constant)} never varies, so its effects cannot be estimated. "
                "If it marks a randomised treatment, leave condition out, and put it in the first "
                "tier."
            )
        control = all_rows.subset(is_control)
        control.design.clusters_of(is_control)  # raises if they are all in one cluster
    except DataError as error:
        raise DataError(f"The control rows must suffice by themselves. {error}") from None
    if lost := Counter(table.labels) - Counter(control.rows().labels):
        raise DataError(
            f"The covariate {listing(lost)} takes values in the experiments whose effect the "
            "control rows cannot estimate, such as a level that they lack. That effect cannot be "
            "told from an experiment's. Drop those rows, or leave the covariate out; groups such "
            "as batches can be given to cluster=... instead."
        )
    return control
