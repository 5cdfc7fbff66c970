"""Read a covariance or correlation matrix from a file."""

import os

import pandas as pd

from jaxci.errors import DataWarning, warn
from jaxci.files.content import Mark, check_decimal, load
from jaxci.files.matrices import Matrix, read_matrix


def read_covariance(
    path: str | os.PathLike[str], *, decimal: Mark | None = None, sheet: str | None = None
) -> tuple[pd.DataFrame, int | None]:
    """Read a covariance or correlation matrix, for `fit_covariance`.

    The file holds a square, as pandas and R save it, or one triangle. Tetrad's format has the
    sample size on one line, the names on the next, and then the lower triangle. A correlation
    table as papers print it, with a row or column of standard deviations, gives the covariances.

    Parameters
    ----------
    path
        A local file, in any format that `read_table` accepts.
    decimal
        The decimal mark, ``"."`` or ``","``. By default it is found from the content.
    sheet
        The name of a workbook's sheet. By default the only one with a table of numbers.

    Returns
    -------
    cov : pandas.DataFrame
        The full matrix, with the names on its rows and columns.
    n : int or None
        The sample size, if the file gives it.

    Raises
    ------
    DataError
        If the file holds no symmetric matrix with a positive diagonal.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "trial.txt")
    ...     _ = path.write_text("200\\ndose response\\n1.0\\n0.5 1.25\\n")
    ...     cov, n = read_covariance(path)
    >>> cov
              dose  response
    dose       1.0      0.50
    response   0.5      1.25
    >>> n
    200

    Correlations and standard deviations from a paper:

    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "table1.csv")
    ...     _ = path.write_text(",M,SD,1,2\\n1. dose,5.1,2,-\\n2. response,0.3,3,.50**,-\\n")
    ...     read_covariance(path)[0]
              dose  response
    dose       4.0       3.0
    response   3.0       9.0
    """
    check_decimal(decimal)
    matrix = read_matrix(load(path, sheet), decimal)
    warn_of_knowledge(matrix)
    return matrix.values, matrix.n


def warn_of_knowledge(matrix: Matrix) -> None:
    """Say that knowledge below the matrix, where Tetrad allows it, is not used by itself."""
    if matrix.knowledge_row is not None:
        warn(
            f"The knowledge from row {matrix.knowledge_row} on was left out. To use it, also pass "
            "this file to read_knowledge.",
            DataWarning,
        )
