"""The method of *Robust Scheduling with GFlowNets* (Zhang, Rainone, Peschl and Bondesan, 2023).

The modules here are what the paper names, in its order:

- `environment`: states, actions and the makespan (sections 2.1 and 2.3)
- `reward`: the speedup and the tempered reward (section 3.3)
- `topoformer` and `network`: the encoder, and the policy that reads each state with it
- `rollout`: drawing and scoring trajectories (equations 4 and 5)
- `losses`: zeta, the log-partition variance loss and trajectory balance (equations 7, 8 and 14)
- `update`: one training step

The folders hold what the paper leaves open, and our own additions.
"""
