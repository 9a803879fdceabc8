"""From passes over a `Source` to mergeable statistics and the table of the rows."""
