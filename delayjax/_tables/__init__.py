"""Reading tables of measurements, as loggers and spreadsheets save them.

- `sources`: from a file to `rows` of text, by one of the next three.
- `delimited`: the encoding and the delimiter of a text file.
- `workbook`: the sheets of an XLSX file.
- `matlab`: the columns of a MAT-file.
- `structure`: which rows are headings, and which are data.
- `cells`: from a column of text to numbers.
- `limits`: cells such as `<50`.
- `words`: cells such as `Bad`, `ON` or `40%`.
- `moments`: where a typed date or clock time falls in a column.
- `column`: one column, shared by a table and its groups.
- `notes`: the mark of a note that may explain a missing column.
- `table`: `read_table`, which joins these steps.
"""
