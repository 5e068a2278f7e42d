"""The default policy, which encodes a problem once."""
