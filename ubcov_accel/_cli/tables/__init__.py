"""Read the command's data, labels and samples from files as people save them.

`files` opens a file with one of the `formats`, as a `Sheet` of text or a `NumericTable`.
`preambles`, `header` and `numbers` turn a sheet into a table. `data` finds which way the table
lies (`orientation`), which of its rows and columns are measurements (`columns`, `annotations`),
and matches them with the `labels` and the `samples`.

Every guess is reported to the user in a note, and ambiguous input is refused.
All modules but `flags`, `names` and `reading_log` need the `cli` extra.
"""
