"""The five experiments of *Robust Scheduling with GFlowNets*."""
