"""What a notebook shows of an object."""

from collections.abc import Sequence

from recon.reporting.page import Picture, Table, rendered


def html(title: str, table: Table, pictures: Sequence[Picture] = ()) -> str:
    return rendered("notebook.html", title=title, table=table, pictures=pictures)
