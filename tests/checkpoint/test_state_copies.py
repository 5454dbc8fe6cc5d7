"""The quick copies of `pfstream.state` give what the standard library's do."""

from dataclasses import asdict, astuple, dataclass

import numpy as np

from pfstream.state import as_dict, as_tuple, copied


@dataclass
class Record:
    level: float | None
    recent: list[tuple[float, float]]
    inner: "Record | None" = None


def test_a_record_is_unpacked_as_dataclasses_do_and_shares_nothing():
    record = Record(1.5, [(1.0, 2.0)], Record(None, [(3.0, 4.0)]))
    quick, standard = (as_dict(record), as_tuple(record)), (asdict(record), astuple(record))
    record.recent.clear()
    record.inner.recent.clear()
    assert quick == standard


def test_a_copied_array_keeps_its_layout_and_shares_nothing():
    array = np.arange(6.0).reshape(2, 3).T
    (copy,) = copied([array])
    assert np.array_equal(copy, array) and copy.flags.f_contiguous and not np.shares_memory(copy, array)
