"""Times every feature through Python and the command, at a usual size and at ten times it."""
