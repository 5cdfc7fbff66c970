"""The built-in targets, for `Model.target_region` and `constrained_fit`."""

from jaxci.fits.targets.built_in import ControlledEffect, DirectEffect, MediatedEffect, TotalEffect

__all__ = ["ControlledEffect", "DirectEffect", "MediatedEffect", "TotalEffect"]
