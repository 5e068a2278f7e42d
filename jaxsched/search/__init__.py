"""From a request to a result: hedging, measuring and learning from the measurements."""
