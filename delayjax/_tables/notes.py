"""The one kind of a table's notes that code needs to tell from the others."""


class MissingColumnNote(str):
    """A note that may explain why a column is absent or empty.

    The command adds these to its errors. `Table.notes` is a public list of text, so the mark is
    the text's type.
    """
