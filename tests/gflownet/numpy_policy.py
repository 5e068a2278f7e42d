"""The default policy's steps in float64 NumPy, one schedule and one op at a time.

It is given the padded problem and the encoder's output for each op, and shares no other code.
"""

import types

import numpy as np

NEVER = 1e30


def squash(time):
    time = np.clip(time, -1e4, 1e4)
    return time / np.sqrt(1 + np.abs(time))


def noticeable(delay):
    return 1 - 0.02 / (delay + 0.02)


def softmax(logits):
    weights = np.exp(logits - logits.max())
    return weights / weights.sum()


class Rollout:
    """`tables` has the per-op arrays by name, and `params` the heads."""

    def __init__(self, problem, edges, tables, params):
        self.t, self.params, self.edges = types.SimpleNamespace(**tables), params, edges
        self.ops, self.devices = int(problem.num_ops), int(problem.costs.num_devices)
        real, costs = slice(self.devices), problem.costs
        self.runtime, self.slowness = np.float64(costs.runtime), np.float64(costs.slowness[real])
        self.latency, self.per_size = costs.latency[real, real], costs.time_per_size[real, real]
        self.overhead = None if costs.overhead is None else float(costs.overhead)
        self.speed, self.confined = np.sum(1 / self.slowness), problem.graph.device_runtimes
        factor = self.confined.factor[:, real] if self.confined else 1
        self.duration = self.runtime[:, None] * self.slowness * factor
        self.can_run = np.broadcast_to(np.greater(factor, 0), self.duration.shape)
        self.memory = problem.graph.memory
        if self.memory:
            self.room = np.float64(self.memory.room[real]).sum(1)
            self.amount = np.float64(self.memory.amount).sum(1)
        self.slots = max(32, 2 * problem.shape[1]) if self.confined else 16
        self.clock, self.placed = np.zeros(self.devices), {}

    def inputs(self, op):
        """Returns the arrival on each device of the inputs made so far, and their overhead."""
        arrival, hand_offs = np.zeros((2, self.devices))
        for source, target, size in self.edges:
            if target == op and source in self.placed:
                device, finish = self.placed[source]
                sent = finish + self.latency[device] + size * self.per_size[device]
                arrival = np.maximum(arrival, sent)
                hand_offs += np.arange(self.devices) != device
        return arrival, hand_offs * (self.overhead or 0)

    def fit(self, op):
        if not self.memory:
            return np.zeros(self.devices)
        left = self.room - self.amount[op]
        return (left < self.memory.reserve[: self.devices, op]) * 1 + (left < 0)

    def options(self, op):
        allowed, (arrival, overhead) = (
            self.can_run[op] & (self.fit(op) <= self.worst),
            self.inputs(op),
        )
        start = np.where(allowed, np.maximum(self.clock, arrival), NEVER)
        finish = start + self.duration[op] + overhead
        excess = np.maximum(overhead - np.where(allowed, overhead, NEVER).min(), 0)
        return types.SimpleNamespace(**locals())

    def demand(self, op):
        if self.confined:
            return self.duration[op] * self.confined.share[op, : self.devices]
        return np.full(self.devices, self.runtime[op] / self.speed)

    def memory_features(self, op):
        before, after = np.maximum(self.room, 0), np.maximum(self.room - self.amount[op], 0)
        share = np.minimum(after / self.memory.capacity[: self.devices], 1)
        return {"room": share - 1, "relief": (after - before) / (after + before + 1)}

    def op_probabilities(self, wildcard):
        """Returns the ops in the slots, how likely each is, and how many the last stands for."""
        left = [op for op in range(self.ops) if op not in self.placed]
        waiting = {target for source, target, _ in self.edges if source not in self.placed}
        ready = [op for op in left if op not in waiting]
        fits = [self.fit(op)[self.can_run[op]].min() for op in ready]
        self.worst = min(fits)
        ready = [op for op, fit in zip(ready, fits, strict=True) if fit == self.worst]
        crowd = max(len(ready) - self.slots + 1, 1)
        self.shown = ops = (
            ready[: self.slots - 1] + ready[self.slots - 1 :][int(wildcard * crowd) :][:1]
        )
        self.backlog = self.clock + sum(map(self.demand, left))
        features, progress = self.describe_ops(ops, self.runtime[left].sum(), len(ready))
        self.progress = squash(np.pad(progress, (0, 8 - len(progress)))) / 2
        head = self.params["progress_head"]
        hidden = np.maximum(self.progress @ head["hidden"]["kernel"] + self.t.progress_bias, 0)
        shared = self.t.scale * (hidden @ head["output"]["kernel"] + head["output"]["bias"])
        weights, names = self.t.op_weights, self.t.op_features
        assert features.keys() == weights.keys()
        logits = sum((weights[n][ops] + shared[names.index(n)]) * f for n, f in features.items())
        logits[self.slots - 1 :] += np.log(crowd)
        return ops, softmax(logits), crowd

    def describe_ops(self, ops, work, num_ready):
        options, t = [self.options(op) for op in ops], self.t
        device = np.array([np.float32(one.finish).argmin() for one in options])
        there = list(zip(options, device, strict=True))
        finish, arrived = (
            np.array([f(one) for one in options])
            for f in (lambda o: o.finish.min(), lambda o: o.arrival.max())
        )
        start = finish - self.runtime[ops]
        if self.confined or self.memory:
            start = np.array([one.start[d] for one, d in there])
        path, slow, load = t.path[ops], t.path_with_transfers[ops], t.load[ops]
        first, second = [*sorted(self.clock), NEVER][:2]
        last, even = self.clock.max(), (np.sum(self.clock / self.slowness) + work) / self.speed
        self.bound = bound = max((start + path).max(), even, last)
        rival = np.where(np.arange(len(ops)) == 0, path[:2][-1], path[0])
        times = {
            "delay": start - start.min(),
            "path_with_transfers": slow - slow.max(),
            "overrun": start + path - bound,
            "inputs_late": arrived - first,
            "locality": np.maximum(arrived, first) - start,
            "finish": finish - last,
            "path": path - path.max(),
            "load": load - load.max(),
            "rival_overrun": np.maximum(np.minimum(finish, second) + rival - bound, 0),
        }
        others = {"constant": np.ones(len(ops)), "idles": noticeable(times["delay"])}
        progress = [work / self.speed, last - first, (start + path).max() - even]
        progress += [start.min() - first, num_ready / self.devices, bound - last]
        if self.confined or self.memory:
            rows = [self.among_rivals(n, ops, device, start, finish) for n in range(len(ops))]
            others |= {name: np.array([row[name] for row in rows]) for name in rows[0]}
            progress.append(self.backlog.max() - even)
        if self.memory:
            progress.append(min((self.room / self.memory.capacity[: self.devices]).min(), 1) - 1)
        if self.overhead is not None:
            soonest = [one.excess[one.finish <= one.finish.min() * (1 + 1e-7)] for one in options]
            local = [np.where(one.excess > 0, NEVER, one.finish).min() for one in options]
            times |= {"overhead": np.array(list(map(min, soonest))), "local_wait": local - finish}
        return {name: squash(time) for name, time in times.items()} | others, progress

    def among_rivals(self, n, ops, device, start, finish):
        op, path, same = ops[n], self.t.path[ops], device == device[n]
        longest, lag = path[same].max(), self.backlog - self.backlog.max()
        wait = (path[n] < longest) * max(finish[n] - start[same & (path == longest)].min(), 0)
        row = {
            "waste": squash(finish[n] - start[n] - self.runtime[op]),
            "backlog": squash(lag[device[n]]) / 2,
            "local_delay": squash(start[n] - start[same].min()),
            "local_path": squash(path[n] - longest),
            "delays_critical": squash(wait),
            "local_overrun": squash((wait > 1e-6) * max(finish[n] + longest - self.bound, 0)),
        }
        if self.memory:
            row |= {name: value[device[n]] for name, value in self.memory_features(op).items()}
        if not self.confined:
            return row
        onward = self.confined.share[self.t.critical[op], : self.devices] * (
            path[n] > self.runtime[op]
        )
        free = self.clock + np.bincount(device, self.runtime[ops], self.devices)
        wait, rivals = onward @ (free - finish[n]), same & (np.arange(len(ops)) != n)
        longest = path[rivals].max(initial=0)
        return row | {
            "successor_wait": squash(max(wait, 0)),
            "successor_idle": squash(max(-wait, 0)),
            "successor_backlog": squash(onward @ lag) / 2,
            "local_finish": squash(finish[n] - finish[same].min()),
            "rivals_wait": squash(np.maximum(finish[n] - start[rivals], 0).sum()),
            "rivals_overrun": squash((longest > 0) * (finish[n] + longest - self.bound)),
        }

    def device_probabilities(self, op):
        own, t = self.options(op), self.t

        def lag(values):
            return values - values[own.allowed].min()

        times = {
            "finish": lag(own.finish),
            "clock": lag(self.clock),
            "arrival": lag(own.arrival),
            "link_cost": lag(t.link_cost[: self.devices]),
            "idle": own.start - self.clock,
            "overrun": own.finish + t.path[op] - self.runtime[op] - self.bound,
            "slowness": self.slowness - 1,
            "unused": 1.0 * (self.clock == 0),
        }
        others = {"finishes_later": noticeable(lag(own.finish))}
        for kind in ("critical", "join"):
            successor, transfer = getattr(t, kind)[op], getattr(t, f"{kind}_transfer")[op]
            theirs = self.options(successor)
            elsewhere = np.maximum(own.finish + transfer, theirs.arrival.min())
            start = np.minimum(np.maximum(own.finish, theirs.arrival), elsewhere)
            times[f"{kind}_successor_start"] = lag(start)
            times[f"{kind}_successor_inputs"] = lag(theirs.arrival)
            if self.overhead is not None:
                times[f"{kind}_successor_overhead"] = (transfer > 0) * theirs.excess
        if self.confined or self.memory:
            times["waste"] = lag(self.duration[op])
            times["backlog"] = lag(self.backlog - self.demand(op) + self.duration[op])
        if self.memory:
            others |= self.memory_features(op)
        if self.overhead is not None:
            rivals = [self.options(other).excess for other in self.shown if other != op]
            awaited = sum((excess.max() - excess for excess in rivals), np.zeros(self.devices))
            times |= {"overhead": own.excess, "awaited": awaited}
            others["hands_off"] = noticeable(own.excess)
        features = {name: squash(time) for name, time in times.items()} | others
        assert features.keys() == t.device_weights.keys()
        head, absent = self.params["device_head"], np.zeros(self.devices)
        table = np.stack([features.get(name, absent) for name in t.device_features], axis=1)
        bias = t.device_bias[op] + self.progress @ self.params["device_progress"]["kernel"]
        hidden = np.maximum(table @ head["hidden"]["kernel"] + bias, 0)
        logits = t.scale * (hidden @ head["output"]["kernel"])[:, 0]
        logits += sum(t.device_weights[name][op] * value for name, value in features.items())
        return softmax(np.where(own.allowed, logits, -np.inf))

    def place(self, op, device):
        """Returns when it starts."""
        own = self.options(op)
        self.clock[device], self.placed[op] = own.finish[device], (device, own.finish[device])
        if self.memory:
            self.room[device] -= self.amount[op]
        return own.start[device]
