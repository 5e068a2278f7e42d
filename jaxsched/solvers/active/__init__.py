"""Active search for one good schedule: its chains, and their steps on small and large graphs."""
