"""Marked functions give the same on partitions as on arrays, in as few passes as they can."""

import numpy as np
import pandas as pd
import pytest

from staqr.cluster.opening import opened
from staqr.partitions.merging import count_rows, total
from staqr.partitions.sharded import gathered, kept, later, nonempty, rowwise
from tests.cluster.support import of_parts

TABLE = pd.DataFrame({"x": np.arange(10.0)})


@rowwise
def power(table, exponent=1):
    return table.x.to_numpy() ** exponent


@rowwise
def above(values, limit):
    return values[values > limit] if values.max() > limit else None


@pytest.fixture
def sharded():
    with opened(of_parts([TABLE[:4], TABLE[4:]])) as source:
        return source.partitions(["x"])


def test_sums_and_fields_are_those_of_the_whole_table(sharded):
    for table in (TABLE, sharded):
        assert total(power(table, exponent=2)) == 285
        assert count_rows(table.x) == 10
        assert gathered(np.concatenate, power(table)).tolist() == TABLE.x.tolist()


def test_partitions_without_rows_are_skipped(sharded):
    assert count_rows(kept(nonempty(above(power(sharded), 6)))) == 3


def test_questions_that_are_put_off_share_a_pass(sharded, passes):
    first, second = later(total, power(sharded, 1)), later(total, power(sharded, 2))
    assert (first(), second(), len(passes)) == (45, 285, 1)


@pytest.mark.parametrize("use", [np.asarray, np.sum, bool, len, lambda x: x == 0, lambda x: x + 1])
def test_a_sharded_value_cannot_pass_for_an_array(sharded, use):
    with pytest.raises(TypeError):
        use(power(sharded))
