"""How often the outlier test fires on statistics that have no outlier."""

import argparse

import numpy as np

from benchmarks.tables import markdown
from scanner.verdict.statistics import outliers, paper_p_value


def false_alarms(classes: int, shape: float, trials: int, alpha: float = 0.05) -> tuple[float, float]:
    """The rates of the paper's test and of ours, by p-value alone, on draws from a Gamma."""
    draws = np.random.default_rng(0).gamma(shape, size=(trials, classes))
    paper = np.mean([paper_p_value(r) < alpha for r in draws])
    return float(paper), float(np.mean([outliers(r)[0].p_value < alpha for r in draws]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=4000)
    trials, shapes = parser.parse_args().trials, (3, 5, 10, 50)
    rows = []
    for classes in (5, 10, 43, 100):
        rates = [false_alarms(classes, shape, trials) for shape in shapes]
        rows.append([classes, f"{rates[2][0]:.1%}", *(f"{ours:.1%}" for _, ours in rates)])
    print(markdown(["Classes", "The paper's, shape 10", *(f"Ours, shape {shape}" for shape in shapes)], rows))


if __name__ == "__main__":
    main()
