"""Tables come back from their packed form as they were."""

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from staqr.cluster.packing import Packed

TABLE = pd.DataFrame(
    {
        "small": [1, -2, 300],
        "large": [2**62, 0, -1],
        "text": pd.array(["b", None, "b"], "string[pyarrow]"),
        "python": pd.array(["", "a", None], "string[python]"),
        "none": pd.array([None] * 3, "string"),
        "mixed": [1, "1", 1.0],
        "gaps": pd.array([1, None, 3], "Int64"),
        "x": [0.1, 2.0, 3.0],
    },
    index=[7, 7, 2],
)


@pytest.mark.parametrize("rows", [0, 1, 3])
def test_nothing_is_lost_or_changed(rows):
    table = TABLE[:rows].copy()
    assert_frame_equal(Packed.of(table).unpacked(), TABLE[:rows], check_exact=True)
    assert_frame_equal(table, TABLE[:rows])


def test_codes_and_small_numbers_take_a_byte_or_two():
    assert Packed.of(TABLE[["small", "text"]]).table.memory_usage(index=False).tolist() == [6, 3]
