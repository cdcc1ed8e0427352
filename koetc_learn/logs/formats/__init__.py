"""One file for each format. Each opens a file as a `Table`."""
