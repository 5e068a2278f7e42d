"""What layers and links cost: timed, or estimated from operation counts."""
