"""The Topoformer, the two policies and their rollout."""
