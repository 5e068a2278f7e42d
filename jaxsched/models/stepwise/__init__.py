"""The paper's policy, which encodes every state."""
