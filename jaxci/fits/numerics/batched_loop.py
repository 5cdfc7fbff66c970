"""A loop in which, under `vmap`, hard problems do not hold up easy ones.

A *lane* is one problem of a batch. A batched `lax.while_loop` computes every lane until the last
one ends. This loop instead gathers the lanes that are still running into small groups, and
advances only those.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.sharding import AbstractMesh, AxisType, PartitionSpec

# Lanes in a group. Smaller groups spend more time on launching kernels, and larger ones on waiting
# for their slowest lane.
GROUP = 16


class _Loop(Protocol):
    @property
    def running(self) -> Array: ...


Problem = TypeVar("Problem")
State = TypeVar("State", bound=_Loop)
Step = Callable[[Sequence[Array], State], State]


def while_running(
    step: Callable[[Problem, State], State], problem: Problem, state: State, group: int = GROUP
) -> State:
    """Apply `step` while ``state.running``. It must not close over a traced value.

    `group` is the number of lanes that advance together under `vmap`.
    """
    leaves, structure = jax.tree.flatten(problem)

    # So that the step is traced once, however many times it is batched.
    jitted = jax.jit(lambda leaves, state: step(jax.tree.unflatten(structure, leaves), state))

    def flat_step(leaves: Sequence[Array], state: State) -> State:
        # `vmap` turns "no mesh" into an empty one, which the cache of traces would tell apart.
        with jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()):
            return jitted(leaves, state)

    @custom_vmap
    def single(leaves: Sequence[Array], state: State) -> State:
        return _plain_loop(flat_step, leaves, state)

    @single.def_vmap
    def _(size: int, batched: list, leaves: Sequence[Array], state: State) -> tuple[State, State]:
        state = _with_axis(state, batched[1], size)
        return _batch(flat_step, group, batched[0], leaves, state), jax.tree.map(
            lambda _: True, state
        )

    return single(leaves, state)


def _plain_loop(step: Step, leaves: Sequence[Array], state: State) -> State:
    return lax.while_loop(lambda state: state.running, lambda state: step(leaves, state), state)


def _with_axis(tree: Problem, batched: Problem, size: int) -> Problem:
    """Give the batch's axis to the leaves that lack it."""
    return jax.tree.map(
        lambda x, has_axis: x if has_axis else lax.broadcast(x, (size,)), tree, batched
    )


def _batch(
    step: Step, group: int, per_lane: Sequence[bool], leaves: Sequence[Array], state: State
) -> State:
    """Run a batch. The leaves that are not `per_lane` are shared, and have no batch axis."""

    @custom_vmap
    def flat(leaves: Sequence[Array], state: State) -> State:
        return _in_groups(step, group, per_lane, leaves, state)

    @flat.def_vmap
    def _(size: int, batched: list, leaves: Sequence[Array], state: State) -> tuple[State, State]:
        # Under a further `vmap`, merge the two batch axes into one.
        state = _with_axis(state, batched[1], size)
        shape = state.running.shape

        def merge(x: Array, outer: bool = True, inner: bool = True) -> Array:
            if not (outer or inner):
                return x
            x = x if outer else x[None]
            x = x if inner else x[:, None]
            return jnp.broadcast_to(x, shape + x.shape[2:]).reshape(
                shape[0] * shape[1], *x.shape[2:]
            )

        either = [outer or inner for outer, inner in zip(batched[0], per_lane, strict=True)]
        merged = list(map(merge, leaves, batched[0], per_lane))
        state = _batch(step, group, either, merged, jax.tree.map(merge, state))
        state = jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), state)
        return state, jax.tree.map(lambda _: True, state)

    return flat(leaves, state)


def _on_each_device(
    run: Step, devices: int, per_lane: Sequence[bool], leaves: Sequence[Array], state: State
) -> State:
    """Split the lanes over the devices, so that each forms its own groups and runs on its own."""
    # The mesh gets a new name, since `shard_map` refuses an axis that `vmap` is mapping over.
    split = PartitionSpec("lanes")
    specs = [split if has_axis else PartitionSpec() for has_axis in per_lane], split
    with jax.sharding.use_abstract_mesh(AbstractMesh((devices,), ("lanes",), (AxisType.Auto,))):
        sharded_run = jax.shard_map(run, in_specs=specs, out_specs=split, check_vma=False)
        return sharded_run(list(leaves), state)


def _in_turn(step: Step, per_lane: Sequence[bool], leaves: Sequence[Array], state: State) -> State:
    """Run one lane after another. That is fastest where steps are large and vary in number."""

    def run_lane(lane: tuple[list[Array | None], State]) -> State:
        problem = [x if part is None else part for x, part in zip(leaves, lane[0], strict=True)]
        return _plain_loop(step, problem, lane[1])

    return lax.map(
        run_lane,
        (
            [x if has_axis else None for x, has_axis in zip(leaves, per_lane, strict=True)],
            state,
        ),
    )


def _in_groups(
    step: Step, group: int, per_lane: Sequence[bool], leaves: Sequence[Array], state: State
) -> State:
    """Run a batch that has one axis, in the way that suits its size and the hardware."""
    size = len(state.running)
    mesh = jax.typeof(state.running).sharding.mesh
    if mesh.are_all_axes_auto and mesh.size > 1 and size % mesh.size == 0:
        return _on_each_device(
            partial(_in_groups, step, group, per_lane), mesh.size, per_lane, leaves, state
        )
    axes = [0 if has_axis else None for has_axis in per_lane]
    on_cpu = jax.default_backend() == "cpu"  # an accelerator has room for all the lanes at once
    if group == 1 and on_cpu:
        return _in_turn(step, per_lane, leaves, state)
    if size <= max(group, 2 * GROUP) or not on_cpu:
        return jax.vmap(lambda *lane: _plain_loop(step, *lane), (axes, 0))(leaves, state)

    def one_pass(state: State) -> State:
        count = jnp.sum(state.running)
        running_first = jnp.argsort(~state.running, stable=True)

        def one_group(k: Array, state: State) -> State:
            # The last group is filled up with copies of its last lane.
            lanes = running_first[jnp.minimum(k * group + jnp.arange(group), count - 1)]

            def gather(x: Array) -> Array:
                return x.at[lanes].get(mode="promise_in_bounds", wrap_negative_indices=False)

            def scatter(x: Array, new: Array) -> Array:
                return x.at[lanes].set(new, mode="promise_in_bounds", wrap_negative_indices=False)

            problems = [
                gather(x) if has_axis else x for x, has_axis in zip(leaves, per_lane, strict=True)
            ]
            stepped = jax.vmap(step, (axes, 0))(problems, jax.tree.map(gather, state))
            return jax.tree.map(scatter, state, stepped)

        return lax.fori_loop(0, (count + group - 1) // group, one_group, state)

    return lax.while_loop(lambda state: jnp.any(state.running), one_pass, state)
