"""The exact method: OR-Tools' CP-SAT."""
