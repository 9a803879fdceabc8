"""Read the command's data and labels from files as people save them. Needs the `cli` extra.

`files` opens a file as a `Sheet` of text (`text`, `excel`) or as a `Table` of numbers (`arrays`,
`parquet`). `header` and `numbers` turn a sheet into a table. `data` decides which of a table's
cells are the samples and the features, and matches them with the `labels`.

Whatever is decided for the user is noted, and whatever could mean two things is refused.
"""
