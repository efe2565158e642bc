"""Are the error bars of the mean time honest, and what does the sampler cost?

    ./run python benchmarks/time_errors.py random      # 60 lattices and networks, 15 minutes
    ./run python benchmarks/time_errors.py events      # five lattices, two minutes

`random` holds `solve` against the master equation or, on more sites, against the sampler. Where the
master equation can be solved, it holds splitting against that too, with several seeds.
"""

import argparse
import math
import tempfile
from pathlib import Path

import numpy as np

import fe_refuge

MODELS = {
    "verhulst": ("B", 1.5, 3.0),
    "sis": ("R0", 1.5, 3.0),
    "branching-annihilation": None,
    "allee": ("gamma", 0.4, 0.9),
}
MOST_INDIVIDUALS = 2000  # the sampler's cost grows with their square
CASES, LARGEST_EXPONENT = 60, 200
BUDGET, SEEDS = 3e8, 5
# Beyond these capacities on 1, 2 and 3 sites, the master equation takes minutes.
EXACT_UP_TO = {1: 200, 2: 70, 3: 12}

BA, VERHULST = {"name": "branching-annihilation"}, {"name": "verhulst", "parameters": {"B": 2}}
ALLEE = {"name": "allee", "parameters": {"gamma": 0.6}}
LATTICES = [
    (BA | {"capacity": 4, "diffusion": 2}, [8, 8], None),
    (VERHULST | {"capacity": 8}, [10, 10], None),
    (ALLEE | {"capacity": 9}, [8, 8], None),
    (BA | {"capacity": 40, "diffusion": 0.3}, [2], None),
    (VERHULST | {"capacity": 120, "diffusion": 0.2, "horizon": 8}, [2], {"density": "0.5"}),
]


def is_small(number: int) -> bool:
    return number % 5 < 2


def spread(random: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(random.uniform(math.log(low), math.log(high))))


def drawn_refuge(random: np.random.Generator, sites: int, folder: Path) -> dict:
    if sites > 1 and random.random() < 0.4:
        links = [(int(random.integers(each)), each) for each in range(1, sites)]
        extra = (sorted(random.choice(sites, 2, replace=False).tolist()) for _ in range(sites // 3))
        rows = [f"{a},{b},{spread(random, 0.5, 2):.3f}" for a, b in {*links, *map(tuple, extra)}]
        patches = [
            f"{each},{spread(random, 0.5, 1.5):.3f},{random.uniform(0, 0.2):.3f}"
            for each in range(sites)
        ]
        (folder / "links.csv").write_text("\n".join(["from,to,rate", *sorted(rows)]))
        (folder / "patches.csv").write_text("\n".join(["name,size,loss", *patches]))
        files = {name: folder / f"{name}.csv" for name in ("links", "patches")}
        return {"shape": "network", **files}
    side = round(math.sqrt(sites))
    boundary = str(random.choice(["absorbing", "reflecting", "periodic"][: 2 + (sites > 8)]))
    square = sites > 8 and random.random() < 0.7
    return {"shape": "lattice", "sites": [side, side] if square else sites, "boundary": boundary}


def drawn_case(number: int, folder: Path) -> tuple[fe_refuge.Case, fe_refuge.Result, bool]:
    """A case that holds a population, what `solve` says of it, and whether `exact` can do it."""
    random, small = np.random.default_rng([2011, number]), is_small(number)
    while True:
        name = list(MODELS)[number % len(MODELS)]
        sites = int(random.integers(1, 4)) if small else round(spread(random, 4, 200))
        most = EXACT_UP_TO[sites] if small else min(200, MOST_INDIVIDUALS / sites)
        parameters = {p[0]: round(random.uniform(*p[1:]), 2)} if (p := MODELS[name]) else {}
        model = {
            "name": name,
            "parameters": parameters,
            "capacity": round(spread(random, most / 5 if small else 1, most), 1),
            "diffusion": round(spread(random, 0.01 if small else 0.2, 2), 3),
            "horizon": round(spread(random, 2, 1000)) if small else None,
        }
        case = fe_refuge.Case(model=model, refuge=drawn_refuge(random, sites, folder))
        try:
            solved = fe_refuge.solve(case)
        except fe_refuge.ConvergenceError:
            print(f"{number:3} solve did not converge on one draw")
            continue
        mortal = name != "branching-annihilation" or case.refuge.boundary == "absorbing"
        if mortal and 0 < solved.exponent <= LARGEST_EXPONENT:
            return case, solved, small


def scores(case: fe_refuge.Case, random: np.random.Generator) -> list[float]:
    """(sampled − exact)/error for ln T and ln P, from the established state or a few founders."""
    if random.random() < 0.4:
        case = case.changed({"initial.density": f"{random.uniform(0.05, 1):.2f}"})
    truth, found = fe_refuge.lifetime(case, precision=1e-3), []
    if truth.method != "exact":
        return []
    for seed in range(SEEDS):
        runs = fe_refuge.simulate(case, seed=seed, budget=BUDGET, method="splitting")
        for key in ("log_mean_time", "log_extinction_probability"):
            value, error = getattr(runs, key), getattr(runs, f"{key}_error")
            found.append(math.inf if value is None else (value - getattr(truth, key)) / error)
    return found


def random_cases(numbers: list[int]) -> None:
    ratios, all_scores, unknown = [], [], 0
    for number in numbers:
        with tempfile.TemporaryDirectory() as folder:
            case, solved, small = drawn_case(number, Path(folder))
            if small:
                truth, blur = (
                    fe_refuge.exact(case.changed({"model.horizon": None})).log_mean_time,
                    0,
                )
                own = scores(case, np.random.default_rng(number))
            elif solved.log_mean_time is None:
                truth, blur, own = None, None, []
            else:
                runs = fe_refuge.simulate(case, budget=BUDGET, precision=0.1)
                truth, blur, own = runs.log_mean_time, runs.log_mean_time_error, []
        line = (
            f"{number:3} {case.model.name:22} {case.refuge.shape:7} {solved.unknowns:3} sites, "
            f"capacity {case.model.capacity:5}, D {case.model.diffusion:5}: ln T "
        )
        line += "not sampled" if truth is None else f"{truth:.2f} ± {blur:.2f}"
        if solved.log_mean_time is not None:
            line += f", solve {solved.log_mean_time:.2f} ± {solved.log_mean_time_error:.2f}"
            unknown += truth is None
        if solved.log_mean_time is not None and truth is not None:
            ratios.append(
                abs(solved.log_mean_time - truth) / math.hypot(solved.log_mean_time_error, blur)
            )
        all_scores += own
        print(line + (f", worst score {max(own, key=abs):+.1f}" if own else ""), flush=True)
    inside = np.abs(all_scores) <= 2
    print(
        f"solve gives {len(ratios) + unknown} times, of which {unknown} have no check. True error "
        f"over estimate: median {np.median(ratios):.2f}, largest {max(ratios):.2f}\n"
        f"The sampler is within two errors in {inside.sum()} of {len(inside)} values "
        f"({inside.mean():.1%}), and its worst is {np.abs(all_scores).max():.1f} errors off"
    )


def events() -> None:
    """Direct runs need 1/error² extinctions, each of which costs a mean time or horizon/chance."""
    for model, sites, initial in LATTICES:
        refuge = {"shape": "lattice", "sites": sites}
        case = fe_refuge.Case(model=model, refuge=refuge, initial=initial)
        found = fe_refuge.simulate(case, precision=0.1)
        # Ten runs that are stopped alive give the events in a unit of time.
        short = fe_refuge.simulate(case, runs=10, budget=1e6)
        rate = short.events / (short.lower_bound * math.log(20))
        direct = rate * found.mean_time / found.log_mean_time_error**2
        line = f"{model['name']:22} {sites!s:8} ln T {found.log_mean_time:.2f}"
        line += f" ± {found.log_mean_time_error:.2f}"
        if chance := found.extinction_probability:
            error = found.log_extinction_probability_error
            direct = max(direct, rate * model["horizon"] / chance / error**2)
            line += f", P {chance:.2g} ± {error:.0%}"
        print(f"{line}: {found.events:.1e} events, where direct runs need {direct:.0e}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("part", choices=("random", "events"))
    parser.add_argument("--small", action="store_true", help="only the cases that exact can do")
    options = parser.parse_args()
    if options.part == "random":
        random_cases([each for each in range(CASES) if is_small(each) or not options.small])
    else:
        events()


if __name__ == "__main__":
    main()
