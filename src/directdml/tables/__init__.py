"""Read files, and validate and encode a table once, at the edge."""
