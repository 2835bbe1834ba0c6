"""A short, seeded list of cases in which every two features meet at least once."""

import itertools
import random

FEATURES = {  # the first value of each is the plainest
    "target": ("mixture", "table", "surrogate", "score", "network", "trained"),
    "swimmer": ("aoup", "thermal", "tumbling", "brownian", "chiral", "heavy", "population"),
    "law": (
        *("auto", "planned", "shifted", "fox", "ucn", "driven"),
        *("reverse-sde", "velocity", "ode", "phase-space", "calibrated", "transport"),
    ),
    "chamber": ("open", "walls", "periodic"),
    "start": ("own", "points", "target"),
    "conditions": ("none", "one", "each"),
    "energetics": (False, True),
    "pairs": (False, True),
    "snapshots": (False, True),
    "float64": (False, True),
    "jit": (False, True),
    "grad": (False, True),
    "saved": ("nothing", "parts", "run"),
    "devices": (1, 2),
}
BASELINES = ("reverse-sde", "velocity", "ode", "phase-space")
SCORES = ("score", "network")
PROTOCOLS = ("calibrated", "transport")
IN_CHAMBER, CONDITIONED = FEATURES["chamber"][1:], FEATURES["conditions"][1:]

# What cannot go together, and words of the error that must say so. A refused case would hide its other pairs, so each
# of these is tried alone.
REFUSALS = [
    ({"conditions": CONDITIONED, "target": FEATURES["target"][:-1]}, "condition"),
    ({"conditions": CONDITIONED, "law": ("transport",)}, "without conditions"),
    ({"conditions": CONDITIONED, "law": ("auto", "planned"), "chamber": IN_CHAMBER}, "conditions"),
    ({"grad": (True,), "law": ("auto",), "chamber": IN_CHAMBER}, "traced|differentiated"),
    ({"law": BASELINES, "chamber": IN_CHAMBER}, "chamber"),
    ({"law": BASELINES, "pairs": (True,)}, "interaction"),
    ({"law": BASELINES, "energetics": (True,)}, "need a potential"),
    ({"law": ("velocity",), "swimmer": FEATURES["swimmer"][1:]}, "AOUP|D_thermal"),
    ({"law": ("ucn",), "swimmer": ("thermal",)}, "D_thermal"),
    ({"law": ("phase-space",), "swimmer": FEATURES["swimmer"][1:]}, "particle"),
    ({"law": ("phase-space",), "start": ("points", "target")}, "start"),
    ({"target": ("surrogate",), "chamber": IN_CHAMBER}, "dimension 4 and the chamber 2"),
    ({"target": ("surrogate",), "law": PROTOCOLS}, "1 to 3|three"),
    ({"target": ("surrogate",), "swimmer": ("chiral",)}, "turns in a plane"),
    ({"target": ("surrogate",), "swimmer": ("tumbling", "brownian", "population")}, "to 3 dimensions"),
    ({"target": (*SCORES, "trained"), "law": ("calibrated",)}, "log-density"),
    ({"target": SCORES, "energetics": (True,), "law": FEATURES["law"][:6], "chamber": ("open",)}, "no potential"),
    ({"target": SCORES, "energetics": (True,), "law": FEATURES["law"][2:6]}, "no potential"),
    ({"pairs": (True,), "saved": ("run",), "law": FEATURES["law"][:6]}, "hold no code"),
    ({"target": ("score",), "saved": ("run",)}, "code"),
]


def is_refused(case):
    """It may be a part of a case."""
    return any(all(case.get(name, ...) in values for name, values in rule.items()) for rule, _ in REFUSALS)


def is_slow(case):
    """Each pair of these meets elsewhere. Together they take minutes."""
    costs = case.get("target") == "trained", case.get("grad"), case.get("energetics"), case.get("pairs")
    return sum(map(bool, costs)) > 2


def pairs_in(case):
    return set(itertools.combinations([(name, case[name]) for name in FEATURES if name in case], 2))


def completed(part, choose):
    """None if every way on is refused."""
    case = dict(part)
    for name in [name for name in FEATURES if name not in part]:
        options = [{**case, name: value} for value in FEATURES[name]]
        options = [one for one in options if not (is_refused(one) or is_slow(one))]
        if not options:
            return None
        case = choose(options)
    return {name: case[name] for name in FEATURES}


def possible_pairs():
    named = [[(name, value) for value in values] for name, values in FEATURES.items()]
    pairs = (pair for two in itertools.combinations(named, 2) for pair in itertools.product(*two))
    generator = random.Random(0)
    return [
        pair
        for pair in pairs
        if not is_refused(dict(pair)) and any(completed(dict(pair), generator.choice) for _ in range(200))
    ]


def covering(seed):
    """Greedy: each case begins with a pair that is left, and is the best of some tries at holding more."""
    generator, cases, left = random.Random(seed), [], dict.fromkeys(possible_pairs())

    def gain(case):
        return len(left.keys() & pairs_in(case))

    def choose(options):
        """Switches stay off unless they make a new pair, since each costs time."""
        return max(
            options, key=lambda case: gain(case) + generator.random() / 2 - sum(v is True for v in case.values()) / 2
        )

    while left:
        first = max(left, key=lambda pair: len(FEATURES[pair[0][0]]) * len(FEATURES[pair[1][0]]) + generator.random())
        if tries := list(filter(None, (completed(dict(first), choose) for _ in range(4)))):
            cases.append(max(tries, key=gain))
            left = {pair: None for pair in left if pair not in pairs_in(cases[-1])}
    return cases


def refused_cases():
    """The plainest case of each rule, for each of its values in turn, with the words of its error."""
    for rule, words in REFUSALS:
        for row in range(max(map(len, rule.values()))):
            part = {name: values[row % len(values)] for name, values in rule.items()}
            part = {"target": "trained"} | part if "conditions" in part else part
            yield {name: values[0] for name, values in FEATURES.items()} | part, words


def label(case):
    return "-".join(
        name if value is True else f"{value}" if name in ("target", "swimmer", "law") else f"{name}={value}"
        for name, value in case.items()
        if value != FEATURES[name][0] or name == "law"
    )
