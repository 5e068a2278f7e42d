"""Slow, plain versions of what jaxsched computes, sharing none of its code."""

import collections
import functools
import itertools
import math
import re

import numpy as np
from hypothesis import strategies as st

from jaxsched import Graph, Hardware


def runtime_on(runtime, device, kinds):
    if not isinstance(runtime, dict):
        return runtime
    return runtime.get(str(device), runtime.get(kinds and kinds[device], math.inf))


def stated(graph, chain):
    """Returns the ops' own memory on a device, during each of its ops."""
    dag = graph.to_networkx()
    own = [dag.nodes[op].get("memory", 0) for op in chain]
    shared = sum(
        w["size"] for w in dag.graph.get("shared_memory", []) if set(w["ops"]) & set(chain)
    )
    frees = any(memory < 0 for _, memory in dag.nodes(data="memory", default=0))
    return [shared + sum(own[: place + 1] if frees else own) for place in range(len(chain))]


def peaks(graph, chains):
    return [max([0, *stated(graph, chain)]) for chain in chains]


def live_peaks(graph, chains, hardware):
    """Asks of every tensor, at every op, whether it is live there."""
    times, dag = start_times(graph, chains, hardware), graph.to_networkx()
    home = {op: number for number, chain in enumerate(chains) for op in chain}
    blur, shape = 1e-9 * max(end for _, end in times.values()), (len(chains),) * 2
    latency, bandwidth = (np.broadcast_to(m, shape) for m in (hardware.latency, hardware.bandwidth))

    def held(maker, chain, place):
        op, sent = chain[place], {r: size for _, r, size in dag.out_edges(maker, data="size")}
        size, made = (
            dag.nodes[maker].get("output_size", max(sent.values(), default=0)),
            times[maker][1],
        )
        is_needed = any(reader in chain[place:] for reader in sent)
        if maker not in chain:
            has_come = times[op][1] > made + blur or any(r in chain[: place + 1] for r in sent)
            return min(size, sum(sent.get(r, 0) for r in chain)) * (is_needed and has_come)
        links = {r: (home[maker], home[r]) for r in sent if r not in chain}
        arrivals = [made + latency[link] + sent[r] / bandwidth[link] for r, link in links.items()]
        is_sending = any(times[op][0] < arrival - blur for arrival in arrivals)
        is_kept = op == maker or not sent or is_needed or is_sending
        return size * (maker in chain[: place + 1] and is_kept)

    def levels(chain):
        own = enumerate(stated(graph, chain))
        return [memory + sum(held(maker, chain, place) for maker in dag) for place, memory in own]

    return [max([0, *levels(chain)]) for chain in chains]


def fits(graph, chains, hardware):
    limit = math.inf if hardware is None or hardware.memory is None else hardware.memory
    if limit == math.inf:
        return True
    is_live = hardware.lifetimes
    if is_live is None:
        is_live = any(size for _, size in graph.to_networkx().nodes(data="output_size"))
    held = live_peaks(graph, chains, hardware) if is_live else peaks(graph, chains)
    return bool(np.all(np.array(held) <= np.multiply(limit, 1 + 1e-12)))


def start_times(graph, chains, hardware=None):
    """Returns {op: (start, finish)} by recursion on the paper's rule."""
    hardware, count = hardware or Hardware(), len(chains)
    latency = np.broadcast_to(hardware.latency, (count, count))
    bandwidth = np.broadcast_to(hardware.bandwidth, (count, count))
    speeds = hardware.speeds or [1] * count
    dag = graph.to_networkx()
    assert sorted(map(str, itertools.chain(*chains))) == sorted(map(str, dag))
    device = {op: d for d, chain in enumerate(chains) for op in chain}
    before = {b: a for chain in chains for a, b in itertools.pairwise(chain)}

    @functools.cache
    def times(op):
        waits = [times(before[op])[1]] if op in before else [0.0]
        for source, _, size in dag.in_edges(op, data="size"):
            link = device[source], device[op]
            delay = 0.0 if link[0] == link[1] else latency[link] + size / bandwidth[link]
            waits.append(times(source)[1] + delay)
        runtime = runtime_on(dag.nodes[op]["runtime"], device[op], hardware.kinds)
        received = sum(device[source] != device[op] for source in dag.pred[op])
        return max(waits), max(waits) + runtime / speeds[device[op]] + hardware.overhead * received

    return {op: times(op) for op in graph.ids}


def makespan(graph, chains, hardware=None):
    return float(max(finish for _, finish in start_times(graph, chains, hardware).values()))


def all_schedules(graph, num_devices):
    dag = graph.to_networkx()
    level = {((),) * num_devices}
    for _ in graph.ids:
        level = {
            (*chains[:d], (*chains[d], op), *chains[d + 1 :])
            for chains in level
            for done in [set(itertools.chain(*chains))]
            for op in set(dag) - done
            if set(dag.predecessors(op)) <= done
            for d in range(num_devices)
        }
    return sorted(level)


def optimum(graph, num_devices, hardware=None):
    """Returns infinity if no schedule keeps to the constraints."""
    valid = [
        chains for chains in all_schedules(graph, num_devices) if fits(graph, chains, hardware)
    ]
    return min((makespan(graph, chains, hardware) for chains in valid), default=math.inf)


def random_device_lists(graph, num_devices, rng):
    dag, chains = graph.to_networkx(), [[] for _ in range(num_devices)]
    while dag:
        ready = [op for op in dag if not dag.in_degree(op)]
        op = ready[rng.integers(len(ready))]
        chains[rng.integers(num_devices)].append(op)
        dag.remove_node(op)
    return chains


def check_result(result, graph, hardware=None):
    makespans = [candidate.makespan for candidate in result.candidates]
    assert makespans == sorted(makespans)
    assert makespans == [makespan(graph, c.devices, hardware) for c in result.candidates]
    assert len({str(c.devices) for c in result.candidates}) == len(makespans)
    assert result.lower_bound <= makespans[0] <= makespans[-1] < math.inf
    assert all(fits(graph, c.devices, hardware) for c in result.candidates)


AMOUNTS = st.just(0.0) | st.integers(1, 4).map(float) | st.floats(0.01, 10)


@st.composite
def graphs(draw, max_ops=12, ids=None, amounts=AMOUNTS):
    ids = st.integers(0, 999) if ids is None else ids
    names = draw(st.lists(ids, min_size=1, max_size=max_ops, unique_by=str))
    pairs = list(itertools.combinations(draw(st.permutations(names)), 2))
    edges = draw(st.lists(st.sampled_from(pairs), max_size=3 * len(names))) if pairs else []
    return Graph({op: draw(amounts) for op in names}, [(*edge, draw(amounts)) for edge in edges])


@st.composite
def constrained(draw, max_ops=5):
    """A graph with pins, kinds and frees, and a machine that is often only just large enough."""
    plain, devices = draw(graphs(max_ops)), draw(st.integers(2, 3))
    kinds, index = ("gpu", "cpu", "gpu")[:devices], st.integers(0, devices - 1)
    mappings = st.dictionaries(index | st.sampled_from(kinds), AMOUNTS, min_size=1)
    runtimes, memory = {}, {}
    for op in plain.ids:
        is_pinned = draw(st.booleans())
        runtimes[op] = {draw(index): draw(AMOUNTS)} if is_pinned else draw(AMOUNTS | mappings)
        memory[op] = draw(st.integers(-3 * is_pinned, 4))
    graph = Graph(runtimes, plain.to_networkx().edges(data="size"), memory=memory)
    limits = draw(st.lists(st.integers(2, 7), min_size=devices, max_size=devices))
    return graph, Hardware(draw(AMOUNTS), draw(st.floats(0.5, 9)), None, kinds, limits)


@st.composite
def with_outputs(draw, max_ops=12):
    plain = draw(graphs(max_ops))
    some = st.dictionaries(st.sampled_from(plain.ids), AMOUNTS)
    runtimes, edges = (
        zip(plain.ids, plain.runtimes, strict=True),
        plain.to_networkx().edges(data="size"),
    )
    readers = st.lists(st.sampled_from(plain.ids), min_size=1, max_size=3)
    shared = draw(st.lists(st.tuples(AMOUNTS, readers), max_size=2))
    return Graph(runtimes, edges, memory=draw(some), output_size=draw(some), shared_memory=shared)


@st.composite
def machines(draw, max_devices=4):
    count = draw(st.integers(1, max_devices))

    def row(values):
        return st.lists(values, min_size=count, max_size=count)

    bandwidths = st.just(math.inf) | st.floats(0.1, 10)
    return count, Hardware(
        latency=draw(AMOUNTS | row(row(AMOUNTS))),
        bandwidth=draw(bandwidths | row(row(bandwidths))),
        speeds=draw(st.none() | row(st.floats(0.25, 4))),
    )


def pipeline_step(layers, counts, rows, hardware, recomputed=()):
    """Returns the makespan and the peaks of a plan under PyTorch's rules, in plain Python."""
    layers = [
        row
        | {
            "backward": row["backward"] + row["forward"],
            "activation_memory": layers[place - 1]["size"] if place else 0,
            "rebuilt": row["activation_memory"],
        }
        if row["name"] in recomputed
        else row
        for place, row in enumerate(layers)
    ]
    names = iter(layers)
    parts = [[next(names) for _ in range(count)] for count in counts]
    rows = [
        [(int(a), b, int(c)) for a, b, c in re.findall(r"(\d+)(\D)(\d+)", " ".join(r))]
        for r in rows
    ]
    home = {stage: rank for rank, row in enumerate(rows) for stage, _, _ in row}
    total = [collections.Counter() for _ in parts]
    for sums, part in zip(total, parts, strict=True):
        for layer in part:
            sums.update({k: v for k, v in layer.items() if k != "name"})
    total[0]["input_gradient"], total[0]["weight_gradient"] = 0, total[0]["backward"]
    total[0]["retained_memory"] = total[0]["activation_memory"]
    times = {"F": "forward", "I": "input_gradient", "W": "weight_gradient", "B": "backward"}
    place = {
        (stage, kind.replace("B", "I"), k): (rank, number)
        for rank, row in enumerate(rows)
        for number, (stage, kind, k) in enumerate(row)
    }

    @functools.cache
    def finish(rank, number):
        stage, kind, k = rows[rank][number]
        start, extra = finish(rank, number - 1) if number else 0, 0
        other = {"F": (stage - 1, "F", k), "W": None}.get(kind, (stage + 1, "I", k))
        assert kind == "F" or place[stage, "I" if kind == "W" else "F", k][1] < number
        if other in place:
            link = hardware.latency + parts[min(stage, other[0])][-1]["size"] / hardware.bandwidth
            crosses = home[other[0]] != rank
            start = max(start, finish(*place[other]) + crosses * link)
            extra = crosses * hardware.overhead
        speed = hardware.speeds[rank] if hardware.speeds else 1
        return start + total[stage][times[kind]] / speed + extra

    def peak(rank):
        levels = [sum(total[stage]["weight_memory"] for stage in home if home[stage] == rank)]
        for stage, kind, _ in rows[rank]:
            taken, kept = total[stage]["activation_memory"], total[stage]["retained_memory"]
            rebuilt = max(layer.get("rebuilt", 0) for layer in parts[stage])
            assert kind != "I" or not total[stage]["rebuilt"]
            change = {"F": taken, "I": kept - taken, "W": -kept, "B": -taken}[kind]
            levels += [levels[-1] + rebuilt * (kind == "B"), levels[-1] + change]
        return max(levels)

    return max(finish(*where) for where in place.values()), list(map(peak, range(len(rows))))
