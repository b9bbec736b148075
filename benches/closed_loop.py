"""A shop in which the served ranking decides the next exposures, and new items keep coming."""

import http.client
import json
import math
import random
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Protocol

import vowpalwabbit

from harness import Argument, config, postclick, table
from servers import ask, server

DAYS, REQUESTS_A_DAY, CANDIDATES = 30, 1000, 20
# So many items are live. Each day the oldest few give way to new ones.
LIVE_ITEMS, NEW_A_DAY = 100, 5
TUNING_SEEDS, TEST_SEEDS = (0, 1), (10, 11, 12, 13)
# Each of Vowpal Wabbit's ways to explore, with the learners that it is tried with. SquareCB has no direct method.
WABBIT_GRID = {
    "--epsilon 0.1": ("-l 0.1", "-l 0.5", "-l 0.1 --cb_type dm"),
    "--bag 8": ("-l 0.1", "-l 0.5", "-l 0.1 --cb_type dm"),
    "--softmax --lambda 50": ("-l 0.5", "-l 0.1 --cb_type dm"),
    "--softmax --lambda 200": ("-l 0.5", "-l 0.02 --cb_type dm", "-l 0.1 --cb_type dm", "-l 0.3 --cb_type dm"),
    "--softmax --lambda 800": ("-l 0.5", "-l 0.1 --cb_type dm"),
    "--squarecb --gamma_scale 100": ("-l 0.1", "-l 0.5", "-l 2"),
    "--squarecb --gamma_scale 1000": ("-l 0.1", "-l 0.5", "-l 2"),
    "--squarecb --gamma_scale 10000": ("-l 0.5",),
}
SETTINGS = """
edition = 3
joined.conversion = ""
train.batch = 100
features = { item = "id", category = "id", segment = "id" }
"""


@dataclass
class Visit:
    segment: int
    items: list[int]


@dataclass
class Outcome:
    visit: Visit
    chosen: int
    propensity: float
    click: bool


class Policy(Protocol):
    def choose(self, visit: Visit) -> tuple[int, float]:
        """The index of the item to show, and its chance."""

    def learn(self, day: list[Outcome]) -> None: ...


def category(item: int) -> int:
    return item % 10


class Served:
    """postclick's server, with a replay at the end of each day."""

    def __init__(self, work: Path, url: str, explore: float, epsilon: float) -> None:
        self.work, self.url, self.explore, self.epsilon = work, url, explore, epsilon
        self.rng = random.Random(0)
        self.connection = http.client.HTTPConnection(url.removeprefix("http://"))

    def choose(self, visit: Visit) -> tuple[int, float]:
        if self.rng.random() < self.epsilon:
            return self.rng.randrange(CANDIDATES), self.epsilon / CANDIDATES
        rows = [{"item": item, "category": category(item)} for item in visit.items]
        body = {"context": {"segment": visit.segment}, "rows": rows, "top": 1, "explore": self.explore}
        self.connection.request("POST", "/v1/rank", json.dumps(body | {"seed": self.rng.getrandbits(50)}).encode())
        first = json.load(self.connection.getresponse())["ranking"][0]
        return first["row"], first["propensity"]

    def learn(self, day: list[Outcome]) -> None:
        with (self.work / "day.jsonl").open("w") as file:
            for outcome in day:
                item = outcome.visit.items[outcome.chosen]
                row = {"item": item, "category": category(item), "segment": outcome.visit.segment}
                print(json.dumps(row | {"click": outcome.click}), file=file)
        flags: list[Argument] = ["--joined", self.work / "day.jsonl", "--flush", "--checkpoint", self.work / "model"]
        steps = postclick("replay", *config(self.work), *flags, "--set", "gate.enabled=false").summary["steps"]
        while json.loads(ask(f"{self.url}/v1/model"))["step"] != steps:
            time.sleep(0.01)


@contextmanager
def served(explore: float = 0, epsilon: float = 0) -> Iterator[Policy]:
    with tempfile.TemporaryDirectory() as folder:
        work = Path(folder)
        (work / "postclick.toml").write_text(SETTINGS)
        (work / "model").mkdir()
        with server(work / "model") as (url, _):
            yield Served(work, url, explore, epsilon)


class Wabbit:
    """Vowpal Wabbit's contextual bandit, which also learns at the end of each day."""

    def __init__(self, options: str) -> None:
        self.model = vowpalwabbit.Workspace(f"--cb_explore_adf --quiet -q UC {options}")
        self.rng = random.Random(0)

    def example(self, visit: Visit) -> list[str]:
        return [f"shared |U s{visit.segment}", *(f"|I i{item} |C c{category(item)}" for item in visit.items)]

    def choose(self, visit: Visit) -> tuple[int, float]:
        chances = self.model.predict(self.example(visit))
        chosen = self.rng.choices(range(CANDIDATES), chances)[0]
        return chosen, chances[chosen]

    def learn(self, day: list[Outcome]) -> None:
        for outcome in day:
            lines = self.example(outcome.visit)
            lines[1 + outcome.chosen] = f"0:{-int(outcome.click)}:{outcome.propensity} {lines[1 + outcome.chosen]}"
            self.model.learn(lines)


@contextmanager
def wabbit(options: str) -> Iterator[Policy]:
    yield Wabbit(options)


def regret(start: Callable[[], AbstractContextManager[Policy]], seed: int) -> float:
    """The share of the best choices' clicks that a policy loses. The first day is random, and does not count."""
    rng = random.Random(seed)
    appeal = [rng.gauss(-2.5, 0.7) for _ in range(LIVE_ITEMS + DAYS * NEW_A_DAY)]
    taste = [[rng.gauss(0, 0.3) for _ in range(10)] for _ in range(4)]
    best, earned = 0.0, 0.0
    with start() as policy:
        for day in range(DAYS):
            outcomes = []
            for _ in range(REQUESTS_A_DAY):
                live = range(day * NEW_A_DAY, day * NEW_A_DAY + LIVE_ITEMS)
                visit, luck = Visit(rng.randrange(4), rng.sample(live, CANDIDATES)), rng.random()
                logits = [appeal[item] + taste[visit.segment][category(item)] for item in visit.items]
                rates = [1 / (1 + math.exp(-logit)) for logit in logits]
                chosen, propensity = policy.choose(visit) if day else (0, 1 / CANDIDATES)
                outcomes.append(Outcome(visit, chosen, propensity, luck < rates[chosen]))
                best += max(rates) if day else 0
                earned += rates[chosen] if day else 0
            policy.learn(outcomes)
    return 1 - earned / best


def closed_loop(_: Path) -> None:
    wabbits = [f"{explorer} {learner}" for explorer, learners in WABBIT_GRID.items() for learner in learners]
    families: dict[str, dict[str, Callable[[], AbstractContextManager[Policy]]]] = {
        "Greedy": {"": served},
        "ε-greedy": {f"ε = {share}": partial(served, epsilon=share) for share in (0.03, 0.1)},
        "Thompson": {f"explore = {scale}": partial(served, explore=scale) for scale in (0.5, 1)},
        "Vowpal Wabbit": {options: partial(wabbit, options) for options in wabbits},
    }
    rows = []
    for family, choices in families.items():
        tuned = {name: sum(regret(start, seed) for seed in TUNING_SEEDS) for name, start in choices.items()}
        print(family, {name: round(total / len(TUNING_SEEDS), 3) for name, total in tuned.items()}, flush=True)
        name = min(tuned, key=tuned.__getitem__)
        regrets = [regret(choices[name], seed) for seed in TEST_SEEDS]
        rows.append([family, name, f"{statistics.mean(regrets):.1%}", ", ".join(f"{own:.1%}" for own in regrets)])
    table(["Policy", "Tuned to", "Regret", "By seed"], rows)
