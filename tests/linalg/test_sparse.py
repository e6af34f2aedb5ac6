"""The shortcuts around SciPy's sparse overhead give what SciPy gives."""

import numpy as np
import pytest
import scipy.sparse as sp

from lcpg_model.autodiff.accumulator import Accumulator, Part
from lcpg_model.autodiff.blocks import Block, Gather
from lcpg_model.linalg.arrays import combine_rows, dense, take_rows, triplets, with_entries


def random_matrix(rng, shape, density):
    return sp.random_array(shape, density=density, format="csr", rng=rng)


def block_of(matrix):
    return Block(*triplets(matrix), matrix.shape)


@pytest.mark.parametrize("share", [0.0, 0.05, 1.0])
def test_taking_and_combining_rows(share):
    rng = np.random.default_rng(0)
    matrix = random_matrix(rng, (2000, 300), 0.01)
    weights = rng.normal(size=2000) * (rng.random(2000) < share)
    rows = rng.permutation(np.flatnonzero(weights))
    assert np.array_equal(take_rows(matrix, rows).toarray(), matrix.toarray()[rows])
    assert np.allclose(combine_rows(weights, matrix), weights @ matrix.toarray())


@pytest.mark.parametrize("seed", range(5))
def test_a_sum_follows_its_parts_when_their_entries_and_patterns_change(seed):
    rng = np.random.default_rng(seed)
    rows, width = np.arange(0, 800, 2), 500
    short = sp.eye_array(300, width, k=seed) - sp.eye_array(300, width, k=seed + 7)
    blocks = [short.tocsr(), random_matrix(rng, (300, width), 0.02)]
    wrapped, own = [block_of(block) for block in blocks], [rows[50:], rows[:200]]
    total = Accumulator(rows, width)
    for turn in range(6):
        if turn % 3 == 0:
            patterns = [random_matrix(rng, (part.size, 300), 0.005) for part in own]
        adjoints = [with_entries(p, rng.integers(-1, 3, p.nnz).astype(float)) for p in patterns]
        first = rng.integers(0, 2, (1, width)).astype(float)
        found = total([Part(rows[:1], first), *map(Part.through, own, adjoints, wrapped)])
        expected = np.zeros((rows.size, width))
        expected[:1] += first
        expected[50:] += dense(adjoints[0] @ blocks[0])
        expected[:200] += dense(adjoints[1] @ blocks[1])
        assert np.allclose(found.toarray(), expected) and found.data.all()


def test_joined_blocks_keep_an_undefined_entry_to_the_rows_that_read_it():
    rng = np.random.default_rng(0)
    matrices = [random_matrix(rng, (30, width), 0.2) for width in (1, 5, 400, 12)]
    values = [rng.normal(size=matrix.shape[1]) for matrix in matrices]
    values[1][2] = np.nan
    gather = Gather(dict(enumerate(map(block_of, matrices))), np.ones(30))
    expected = 1 + sum(matrix @ value for matrix, value in zip(matrices, values))
    assert 0 < np.isnan(expected).sum() < 30
    assert np.allclose(gather(values), expected, equal_nan=True)
