"""One file for each simulator whose state lies outside Python."""
