"""A fit and its results as one page of HTML, which needs no other file and no network."""
