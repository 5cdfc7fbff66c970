"""Example data that come with the package.

`sachs` returns the protein measurements that the paper analyses, and `sachs_graph` their consensus
graph. The file NOTICE gives the data's source and licence.
"""

from importlib import resources

import pandas as pd

__all__ = ["sachs", "sachs_graph"]

_SACHS_CHILDREN = {
    "PKC": ("PKA", "Raf", "Mek", "P38", "Jnk"),
    "PKA": ("Raf", "Mek", "Erk", "Akt", "P38", "Jnk"),
    "Raf": ("Mek",),
    "Mek": ("Erk",),
    "Erk": ("Akt",),
    "Plcg": ("PIP2", "PIP3"),
    "PIP3": ("PIP2",),
}


def sachs() -> pd.DataFrame:
    """Return the levels of 11 proteins and phospholipids in 853 human T cells.

    These are the measurements of the first condition of Sachs et al. The test of equal error
    variances clearly rejects on them. So their regions illustrate the method, but do not support
    biological conclusions.

    Returns
    -------
    pandas.DataFrame
        One row for each cell, and one column for each molecule.

    References
    ----------
    K. Sachs, O. Perez, D. Pe'er, D. A. Lauffenburger and G. P. Nolan (2005). Causal
    protein-signaling networks derived from multiparameter single-cell data. Science 308, 523-529.

    Examples
    --------
    >>> sachs().shape
    (853, 11)
    """
    with resources.files(__name__).joinpath("sachs.csv").open() as file:
        return pd.read_csv(file)


def sachs_graph() -> list[tuple[str, str]]:
    """Return the consensus graph of the Sachs data, as ``(cause, effect)`` edges.

    Several versions are in use. This is the acyclic one with 17 edges, the network that Sachs et
    al. (2005) report, in the form that Scutari and Denis (2014, Bayesian Networks: With Examples
    in R) use. It has PKC → PKA and Plcg → PIP3. It lacks three edges that the 20-edge version
    adds from the literature: PIP3 → Akt, Plcg → PKC and PIP2 → PKC.

    Returns
    -------
    list of tuple

    Examples
    --------
    >>> len(sachs_graph()), ("Erk", "Akt") in sachs_graph()
    (17, True)
    """
    return [(cause, effect) for cause, effects in _SACHS_CHILDREN.items() for effect in effects]
