"""The reader of grids.

`reading` is the entry point, and `options` its keywords. `text` and `workbook` turn a file into a
`table` of text cells. `layout` finds whether that is a `matrix` or a `long` table. Those two read
its `values`, with the help of `columns` and `coordinates`.
"""
