"""Figure 3's data sets and model. A loader returns CSR features and labels of +1 and -1."""

import socket
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
import sklearn.datasets
from sklearn.preprocessing import maxabs_scale, normalize

import lcpg_model as lm
from lcpg_model.errors import ModelError
from lcpg_model.linalg.arrays import Array, Matrix
from reproductions.readers import read_integers, read_libsvm

BETA = 2.0
THETA = 5.0
SILENCE_LIMIT = 20.0  # seconds that a download may go without an answer


class Unavailable(ModelError):
    """A data set is not in the folder, or cannot be downloaded."""


def load_covtype(folder: str | Path | None = None) -> tuple[Matrix, Array]:
    """UCI Covertype, class 3 against the rest, each feature divided by its largest magnitude.

    From `covtype.data` in the folder, or without a folder through scikit-learn.
    """
    if folder is None:
        features, classes = _fetch(sklearn.datasets.fetch_covtype, n_retries=1)
    else:
        path = _find(folder, "covtype")
        table = read_integers(path, columns=55)
        features, classes = table[:, :-1], table[:, -1]
        _check_labels(path.name, classes, range(1, 8), "the last column is the class, 1 to 7")
        _check_labels(path.name, features[:, 10:], (0, 1), "columns 11 to 54 hold 0 or 1")
    scaled = maxabs_scale(sp.csr_array(features, dtype=float))
    return sp.csr_array(scaled), np.where(classes == 3, 1.0, -1.0)


def load_real_sim(folder: str | Path | None = None) -> tuple[Matrix, Array]:
    """real-sim with rows of unit length: the LIBSVM file in the folder, or else from OpenML."""
    if folder is None:
        features, labels = _fetch(
            sklearn.datasets.fetch_openml, name="real-sim", version=1, as_frame=False, n_retries=1
        )
    else:
        features, labels = read_libsvm(_find(folder, "real-sim"))
    labels = np.asarray(labels, dtype=float)
    _check_labels("real-sim", labels, (-1, 1), "the labels are +1 and -1")
    return sp.csr_array(normalize(features)), labels


def load_news20(folder: str | Path) -> tuple[Matrix, Array]:
    """20 Newsgroups in LIBSVM format, groups 1 to 10 against the rest, rows of unit length."""
    path = _find(folder, "news20")
    features, groups = read_libsvm(path)
    _check_labels(path.name, groups, range(1, 21), "the labels are the groups 1 to 20")
    return sp.csr_array(normalize(features)), np.where(groups <= 10, 1.0, -1.0)


def scad_logistic(A: Matrix, y: Array, sigma: float) -> tuple[cp.Problem, cp.Variable]:
    """Mean logistic loss subject to a SCAD budget of sigma a feature, started at 0."""
    rows, features = A.shape
    w = cp.Variable(features, name="w", value=np.zeros(features))
    loss = cp.sum(cp.logistic(-cp.multiply(y, A @ w))) / rows
    budget = cp.sum(lm.scad(w, BETA, THETA)) <= sigma * features
    return cp.Problem(cp.Minimize(loss), [budget]), w


def _find(folder: str | Path, stem: str) -> Path:
    """The file named `stem`, followed only by suffixes of format and compression."""
    if not Path(folder).is_dir():
        raise ModelError(f"The data folder {str(folder)!r} does not exist.")
    suffixes = {"data", "csv", "tsv", "txt", "svm", "libsvm", "gz", "bz2", "xz", "zip"}

    def named(inside: Path) -> list[Path]:
        paths = {path: path.name.lower().split(".") for path in sorted(inside.iterdir())}
        return [
            path
            for path, (name, *rest) in paths.items()
            if name == stem and suffixes.issuperset(rest)
        ]

    paths = named(Path(folder))
    paths += [inner for path in paths if path.is_dir() for inner in named(path)]  # as unpacked
    for path in filter(Path.is_file, paths):
        return path
    raise Unavailable(f"the data folder has no {stem} file")


def _fetch(fetcher: Callable[..., Any], **options: Any) -> tuple[Matrix, Array]:
    previous = socket.getdefaulttimeout()
    socket.setdefaulttimeout(SILENCE_LIMIT)  # scikit-learn sets none, and would wait for ever
    try:
        return fetcher(return_X_y=True, **options)
    except Exception as error:  # network, HTTP, checksum and parser errors share no base class
        raise Unavailable(f"the download failed ({type(error).__name__}: {error})") from error
    finally:
        socket.setdefaulttimeout(previous)


def _check_labels(name: str, values: Array, allowed: Any, rule: str) -> None:
    wrong = np.argwhere(~np.isin(values, list(allowed)))
    if wrong.size:
        first = tuple(wrong[0])
        raise ModelError(f"{name}, data row {first[0] + 1}: found {values[first]:g}, but {rule}.")
