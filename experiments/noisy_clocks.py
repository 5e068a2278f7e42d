"""The adaptive search under noisy clocks: what it returns, and whether its intervals hold."""

import zlib

import numpy as np

import jaxsched
from experiments.harness import clocks, reference, runs
from experiments.harness.reference import Case

_TRUTHS = ("proxy", "latency", "uneven")
_OTHER_CLOCKS_STRIDE = 2  # they get every other graph


def main(run: runs.Run) -> None:
    """Runs the experiment. The scheduler is told nothing of the hardware or of the clock."""
    results, table = {}, []
    for clock in run.choose(smoke=["shared"], cpu=list(clocks.CLOCKS)):
        for truth in _TRUTHS:
            cases = reference.synthetic(run, truth)[
                :: 1 if clock == "shared" else _OTHER_CLOCKS_STRIDE
            ]
            results[f"{clock}/{truth}"] = outcomes = [
                run.remember(f"noisy_{clock}_{truth}_{c.name}_{seed}", _search, run, c, clock, seed)
                for c in cases
                for seed in run.seeds
            ]
            means = {name: np.mean([o[name] for o in outcomes]) for name in outcomes[0]}
            table.append(
                {"clock": clock, "truth": truth, "searches": len(outcomes)}
                | {name: f"{mean:.3f}" for name, mean in means.items()}
            )
    run.publish("noisy_clocks", results, table)


def _search(run: runs.Run, case: Case, clock: str, seed: int) -> dict[str, float]:
    """Shares are of the best known makespan over the true one."""
    stream = zlib.crc32(f"{case.name} {case.hardware}".encode())
    factors = clocks.CLOCKS[clock](np.random.default_rng([seed, stream]))
    budget, samples = run.choose(smoke=(30, 32), cpu=(100, 1000))
    problem = case.graph, case.num_devices
    result = jaxsched.schedule(
        *problem,
        target=lambda schedule: case.measure(schedule) * next(factors),
        budget=budget,
        samples=samples,
        seed=seed,
    )
    assert result.estimate and result.estimate.gain
    time, gain = result.estimate.makespan, result.estimate.gain
    luckiest = min(result.candidates, key=lambda schedule: schedule.measured or np.inf)
    unmeasured = case.measure(jaxsched.schedule(*problem, samples=samples, seed=seed).best)
    truth = case.measure(result.best)
    return {
        "list scheduling": case.best_known
        / case.measure(jaxsched.schedule(*problem, sampler="list").best),
        "unmeasured": case.best_known / unmeasured,
        "lowest mean": case.best_known / case.measure(luckiest),
        "returned": case.best_known / truth,
        "estimate over truth": time.value / truth,
        "its interval holds": time.low <= truth <= time.high,
        "high over low": time.high / time.low,
        "gain's interval holds": gain.low - 1e-9 <= 1 - truth / unmeasured <= gain.high + 1e-9,
        "its width": gain.high - gain.low,
    }


if __name__ == "__main__":
    runs.launch(main)
