"""Read the command's data, labels and samples from files as people save them.

`files` opens a file with one of the `formats`, as a `Sheet` of text or a `Table` of numbers.
`preambles`, `header` and `numbers` turn a sheet into a table. `data` finds which way the table
lies (`orientation`), which of its rows and columns are measurements (`columns`, `annotations`),
and matches them with the `labels` and the `samples`.

Whatever is decided for the user is noted, and whatever could mean two things is refused.
All but `flags`, `names` and `record` need the `cli` extra.
"""
