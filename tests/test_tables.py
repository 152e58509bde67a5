"""Tables show their cells as they were given."""

from srmpc_nb.sim.tables import format_table


def test_text_that_looks_like_a_number_stays_text():
    rows = [["name", "value"], ["1e3", "0.10"], ["007", "1,000"], ["nan", "1e-05"]]
    heading, _, *lines = format_table(rows).splitlines()
    assert [line.split() for line in (heading, *lines)] == rows


def test_names_are_aligned_left_and_values_right():
    assert format_table([["", "cost"], ["a", "12.5 ± 1"], ["dual", "3"]]).splitlines() == [
        "          cost",
        "----  --------",
        "a     12.5 ± 1",
        "dual         3",
    ]
