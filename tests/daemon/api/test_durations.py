import pytest

from rankd.core.errors import InvalidInputError
from rankd.daemon.api.durations import parse_duration


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("90s", 90),
        ("15m", 900),
        ("12H", 43_200),
        ("1d12h", 129_600),
        ("2 weeks", 1_209_600),
        ("250ms", 0.25),
        (".5h", 1800),
    ],
)
def test_a_duration_is_read_as_people_write_it(text, seconds):
    assert parse_duration(text, "--ttl") == seconds


@pytest.mark.parametrize("text", ["", "30", "1M", "1 month", "1y", "-1h", "0s", "1,5h", "1h30", "1e9w"])
def test_a_duration_that_is_unclear_or_out_of_range_is_refused(text):
    with pytest.raises(InvalidInputError, match="--ttl"):
        parse_duration(text, "--ttl")
