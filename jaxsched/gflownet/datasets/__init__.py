"""Random graphs, hardware and sub-graphs to train on."""
