"""Pictures, pages, traces and tables of results."""
