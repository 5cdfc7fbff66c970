"""`jax.jit` for the solvers: it compiles quickly, accepts sharded arrays and limits its cache."""

from collections.abc import Callable, Hashable
from functools import cache, lru_cache, wraps
from typing import Any, TypeVar

import jax
from jax.sharding import PartitionSpec

Result = TypeVar("Result")

# The solvers are many small loops. Further optimisation takes long and does not speed them up.
_OPTIMISATION_LEVEL = "xla_backend_optimization_level"
OPTIONS: dict[str, Any] = {_OPTIMISATION_LEVEL: 1}
if jax.__version_info__[:2] == (0, 10):
    # The older code generator takes half the time. Later versions refuse the option.
    OPTIONS["xla_cpu_use_fusion_emitters"] = False
MAX_PROGRAMS = 16  # kept for each function, since a program takes some megabytes


@cache
def known_options() -> dict[str, Any]:
    """Return those of `OPTIONS` that this compiler accepts. The others keep their defaults."""

    def known(name: str) -> bool:
        try:
            jax.jit(lambda: ()).lower().compile({name: OPTIONS[name]})
        except (jax.errors.JaxRuntimeError, TypeError, ValueError):
            return False
        return True

    return {name: value for name, value in OPTIONS.items() if known(name)}


def kernel(function: Callable[..., Result]) -> Callable[..., Result]:
    """Compile a function that is only ever called on concrete arrays."""
    program = cache(lambda: jax.jit(function, compiler_options=known_options()))
    return wraps(function)(lambda *arguments: program()(*arguments))


def compiled(
    static: tuple[int, ...] = (),
    unoptimised: bool = False,
) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """Compile a function of positional arguments, of which those in `static` are not arrays.

    Each new target or optimizer is a new program, and `jax.jit` would keep thousands of them.
    Here each has a `jit` of its own, and JAX frees the program when that is dropped.

    If `unoptimised`, the compiler's optimisations are turned off unless the call is batched. That
    about halves the time to compile, and doubles the run time of about a millisecond.
    """

    def decorate(function: Callable[..., Result]) -> Callable[..., Result]:
        @lru_cache(MAX_PROGRAMS)
        def program(key: Hashable, names: tuple[str, ...]) -> Callable[..., Result]:
            fresh_copy = wraps(function)(lambda *arguments: function(*arguments))
            options = {name: OPTIONS[name] for name in names}
            if unoptimised and _OPTIMISATION_LEVEL in options:
                options[_OPTIMISATION_LEVEL] = 0
            return jax.jit(fresh_copy, static_argnums=static, compiler_options=options)

        @wraps(function)
        def call(*arguments: object) -> Result:
            arrays = [value for k, value in enumerate(arguments) if k not in static]
            leaves, structure = jax.tree.flatten(arrays)
            key = structure, tuple(arguments[k] for k in static)
            return program(key, _options_for(leaves))(*arguments)

        return mesh_aware(call, static)

    return decorate


def _options_for(arrays: list[Any]) -> tuple[str, ...]:
    """Return the names of the options that suit a call on these arrays."""
    # JAX refuses options on an inner `jit`, where even a constant becomes a tracer.
    if any(map(_is_staged, (*arrays, jax.lax.stop_gradient(False)))):
        return ()
    # A caller's batch can be large, so full optimisation is worth its compile time.
    batched = any(isinstance(array, jax.core.Tracer) for array in arrays)
    return tuple(name for name in known_options() if not (batched and name == _OPTIMISATION_LEVEL))


def _is_staged(value: Any) -> bool:
    """Whether a value is traced by anything but `vmap`, which leaves our `jit` the outermost."""
    while isinstance(value, jax.core.Tracer) and hasattr(value, "batch_dim"):
        value = getattr(value, "val", None)
    return value is None or isinstance(value, jax.core.Tracer)


def mesh_aware(
    function: Callable[..., Result], static: tuple[int, ...] = ()
) -> Callable[..., Result]:
    """Call a function on the mesh that any of its arrays is on. `static` is as in `compiled`.

    This lets `vmap` run over a sharded array. `jax.make_mesh` makes the sharding part of each
    array's type, and JAX cannot infer that type for many operations of a batched solver. So the
    compiler is left to choose the sharding of all intermediate values.
    """

    @wraps(function)
    def call(*arguments: Any) -> Result:
        arrays = [value for k, value in enumerate(arguments) if k not in static]
        traced = [x for x in jax.tree.leaves(arrays) if isinstance(x, jax.core.Tracer)]
        meshes = [mesh for x in traced if (mesh := jax.typeof(x).sharding.mesh).explicit_axes]
        if not meshes:
            return function(*arguments)

        def on_arrays(*arrays: Any) -> Result:
            remaining = iter(arrays)
            return function(
                *(x if k in static else next(remaining) for k, x in enumerate(arguments))
            )

        with jax.sharding.use_abstract_mesh(meshes[0]):
            return jax.sharding.auto_axes(on_arrays, out_sharding=PartitionSpec())(*arrays)

    return call
