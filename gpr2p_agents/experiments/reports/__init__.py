"""Reports: from stored episodes to figures, tables and verdicts."""
