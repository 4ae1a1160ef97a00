"""From a table as people save it to observations: `files` gives cells, `header` a frame, and `tidy` long rows."""
