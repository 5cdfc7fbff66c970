"""Validate a user's loss, and run its JAX fits on NumPy arrays, in batches and in float64."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxci.fits.m_estimates import Loss, derivatives, huber, m_estimate
from jaxci.fits.numerics.chunks import analysis_settings, in_chunks
from jaxci.fits.numerics.compiling import compiled

_TEST_RESIDUALS = np.arange(-4096, 4097) / 512  # a loss is validated on this grid from −8 to 8
_CHUNK_CELLS = 2**14
_MAX_FITS_PER_CHUNK = 8


@dataclass(frozen=True)
class CheckedLoss:
    """A validated loss, which also serves as the key of its compiled programs.

    A function can read a setting that changes between calls. So the key includes the function's
    `values` on a grid, and a changed loss is compiled again.
    """

    function: Loss
    values: bytes = b""

    @property
    def name(self) -> str:
        """The loss's name in the model's summary."""
        name = getattr(getattr(self.function, "func", self.function), "__name__", "<lambda>")
        return "a loss of your own" if name == "<lambda>" else f"the loss {name}"

    def __hash__(self) -> int:
        return hash((id(self.function), self.values))


HUBER = CheckedLoss(huber)


def check_loss(loss: object) -> CheckedLoss:
    """Return the validated loss, or raise a `ValueError` if its fits have no standard errors."""
    if isinstance(loss, str) and loss == "huber":
        return HUBER
    if not callable(loss):
        raise ValueError(
            "loss must be 'huber', or a JAX function of the standardised residuals such as "
            f"optax.log_cosh; got {loss!r}."
        )
    try:
        with analysis_settings():
            grid = jnp.asarray(_TEST_RESIDUALS)
            traced = jax.jit(lambda u: (*derivatives(loss, u), jnp.sum(loss(u))))(grid)
    except Exception as error:
        raise ValueError(
            "The loss must be a JAX function of one array of residuals, which JAX can "
            "differentiate twice. Write it with jax.numpy, and jnp.where for cases. It raised: "
            f"{error}"
        ) from error
    value, derivative, curvature, total = map(np.asarray, traced)
    for name, values in {
        "loss": value,
        "loss's slope": derivative,
        "loss's curvature": curvature,
    }.items():
        if not np.isfinite(values).all():
            size = np.abs(_TEST_RESIDUALS[~np.isfinite(values)]).min()
            raise ValueError(
                f"The {name} is not finite at a standardised residual of size {size:g}. A loss "
                "must be finite and smooth for residuals of either sign."
            )
    if not np.isclose(total, [value.sum(), value.mean()], atol=0).any():
        raise ValueError("The loss must treat each residual by itself, and sum or average them.")
    # At a kink the slope jumps by more than the curvature explains.
    jumps = np.abs(np.diff(derivative)) - 2 * np.diff(_TEST_RESIDUALS) * np.abs(
        [curvature[1:], curvature[:-1]]
    ).max(axis=0)
    if (
        not curvature.any()
        or jumps.max() > 0.01 * np.abs(derivative[np.abs(_TEST_RESIDUALS) <= 3]).max()
    ):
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
    """Return the fields of `m_estimate`, for each pair of a span and a starting residual."""
    # The table is padded with rows of weight zero, so that tables of similar lengths share one
    # compiled program.
    n = len(weights)
    padding = -n % 2 ** max(n.bit_length() - 3, 0)
    columns, starts = (np.pad(one, ((0, 0), (0, padding)), "edge") for one in (columns, starts))
    chunk_size = int(np.clip(_CHUNK_CELLS // (n + padding), 1, _MAX_FITS_PER_CHUNK))
    with analysis_settings():
        shared = jnp.asarray(columns), jnp.asarray(np.pad(weights, (0, padding)))
    *by_row, converged = in_chunks(partial(_fit_chunk, loss, *shared), chunk_size, spans, starts)
    return [*(field[:, :n] for field in by_row), converged]


@compiled(static=(0,))
def _fit_chunk(
    loss: CheckedLoss, columns: Array, weights: Array, *spans_and_starts: Array
) -> tuple[Array, ...]:
    return tuple(jax.vmap(partial(m_estimate, loss.function, columns, weights))(*spans_and_starts))
