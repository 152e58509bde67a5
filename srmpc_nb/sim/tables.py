"""Tables as plain text."""

from collections.abc import Sequence

from tabulate import tabulate


def format_table(rows: Sequence[Sequence[str]]) -> str:
    """The first row is the heading. The first column is aligned left, and the others right."""
    return tabulate(rows, "firstrow", disable_numparse=True, colglobalalign="right", colalign=["left"])
