import pytest

import bayes_sf as sf
from bayes_sf.data.text import LIMITS
from tests.oversized import write_oversized


@pytest.mark.parametrize("what", LIMITS)
def test_each_limit_is_refused(tmp_path, what):
    inputs, options = write_oversized(what, tmp_path)
    with pytest.raises(sf.InputError, match=f"limit of {LIMITS[what]:,} {what}"):
        sf.read(*inputs, **options)
