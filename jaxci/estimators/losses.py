"""Check a user's loss, and run its regressions in batches, from NumPy and in float64."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxci.fits.m_estimates import Loss, derivatives, huber, m_estimate
from jaxci.fits.numerics.chunks import analysis_settings, in_chunks
from jaxci.fits.numerics.compiling import compiled

_GRID = np.arange(-4096, 4097) / 512
_CHUNK_CELLS = 2**14
_MAX_IN_CHUNK = 8


@dataclass(frozen=True)
class CheckedLoss:
    """A loss as a key to its programs. Its values are part of the key, as they can change."""

    function: Loss
    values: bytes = b""

    @property
    def name(self) -> str:
        """What the summary calls it."""
        name = getattr(getattr(self.function, "func", self.function), "__name__", "<lambda>")
        return "a loss of your own" if name == "<lambda>" else f"the loss {name}"

    def __hash__(self) -> int:
        return hash((id(self.function), self.values))


HUBER = CheckedLoss(huber)


def check_loss(loss: object) -> CheckedLoss:
    """Return the loss, or say why its fits would have no standard errors."""
    if isinstance(loss, str) and loss == "huber":
        return HUBER
    if not callable(loss):
        raise ValueError(
            "loss must be 'huber', or a JAX function of the standardised residuals such as "
            f"optax.log_cosh; got {loss!r}."
        )
    try:
        with analysis_settings():
            grid = jnp.asarray(_GRID)
            traced = jax.jit(lambda u: (*derivatives(loss, u), jnp.sum(loss(u))))(grid)
    except Exception as error:
        raise ValueError(
            "The loss must be a JAX function of one array of residuals, which JAX can "
            "differentiate twice. Write it with jax.numpy, and jnp.where for cases. It raised: "
            f"{error}"
        ) from error
    value, first, second, total = map(np.asarray, traced)
    for name, found in {"loss": value, "loss's slope": first, "loss's curvature": second}.items():
        if not np.isfinite(found).all():
            place = np.abs(_GRID[~np.isfinite(found)]).min()
            raise ValueError(
                f"The {name} is not finite at a standardised residual of size {place:g}. A loss "
                "must be finite and smooth for residuals of either sign."
            )
    if not np.isclose(total, [value.sum(), value.mean()], atol=0).any():
        raise ValueError("The loss must treat each residual by itself, and sum or average them.")
    # At a kink the slope jumps by more than the curvature explains.
    jumps = np.abs(np.diff(first)) - 2 * np.diff(_GRID) * np.abs([second[1:], second[:-1]]).max(
        axis=0
    )
    if not second.any() or jumps.max() > 0.01 * np.abs(first[np.abs(_GRID) <= 3]).max():
        raise ValueError(
            "The loss has no curvature, or has a kink, as the absolute value does. Its standard "
            "errors need a second derivative. Use a smooth loss, such as 'huber' or optax.log_cosh."
        )
    if not 0 < value.argmin() < len(value) - 1:
        raise ValueError(
            "The loss has no minimum near zero. It must grow with the residual's size."
        )
    return CheckedLoss(loss, value[::8].tobytes())


def m_estimates(
    loss: CheckedLoss,
    columns: np.ndarray,
    weights: np.ndarray,
    spans: np.ndarray,
    starts: np.ndarray,
) -> list[np.ndarray]:
    """Return the fields of `m_estimate` for each span and start."""
    # Repeated rows of weight zero let tables of nearly one length share a program.
    n = len(weights)
    more = -n % 2 ** max(n.bit_length() - 3, 0)
    columns, starts = (np.pad(one, ((0, 0), (0, more)), "edge") for one in (columns, starts))
    size = int(np.clip(_CHUNK_CELLS // (n + more), 1, _MAX_IN_CHUNK))
    with analysis_settings():
        shared = jnp.asarray(columns), jnp.asarray(np.pad(weights, (0, more)))
    *by_row, converged = in_chunks(partial(_fits, loss, *shared), size, spans, starts)
    return [*(field[:, :n] for field in by_row), converged]


@compiled(static=(0,))
def _fits(loss: CheckedLoss, columns: Array, weights: Array, *each: Array) -> tuple[Array, ...]:
    return tuple(jax.vmap(partial(m_estimate, loss.function, columns, weights))(*each))
