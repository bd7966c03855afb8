"""What happens on one drive: the fixed tour, or a route, furniture and conditions that are drawn from a seed."""

import itertools
from typing import Any, NamedTuple

import numpy as np

Command = tuple[Any, ...]
"""The name of a method of `Controller`, and its arguments."""


class Slip(NamedTuple):
    """The wheels' rims run faster than the floor by these m/s."""

    start: float
    seconds: float
    left: float
    right: float


class Scenario(NamedTuple):
    """Positions are in metres on the flat's floor plan."""

    start: tuple[float, float, float]
    """x, y and the heading in degrees."""
    commands: list[Command]
    slips: list[Slip]
    walkers: list[np.ndarray]
    """Each (N, 3): seconds, x and y."""
    seed: int = 1
    """Of the sensors' errors and the controller's jitter."""
    world_seed: int = 0
    """Of the textures. Any but 0 also draws the furniture, the pictures and the walls' colours."""
    light: str = "day"
    mottle: float = 0.0
    """The contrast of the paint on the walls."""
    gloss: float = 0.18
    """How much the plain floor mirrors."""
    wheel_gains: tuple[float, float] = (1.019, 1.021)
    """The assumed radii over the true ones: left and right."""
    readout: float = 0.0
    """Seconds from a rolling shutter's top row to its last."""
    vibration: float = 1.0
    """Times that of a smooth floor."""
    is_hand_held: bool = False
    """Whether the sensors sway as in a hand, and so have no use for the wheels."""
    has_right_camera: bool = True
    is_fisheye: bool = False
    """Whether the only camera is a fisheye, with no depth."""
    extra_cameras: tuple[str, ...] = ()
    """By their names in `body.EXTRA_CAMERAS`."""


TOUR = Scenario(
    start=(1.2, 1.6, 0),
    commands=[
        *(("wait", 3), ("go", (3.5, 1.6)), ("go", (3.5, 4.0)), ("go", (5.2, 4.0)), ("wait", 4), ("go", (6.5, 4.0))),
        *(("go", (6.5, 7.45)), ("wait", 2), ("back", 1.0), ("go", (6.5, 4.0))),
        *(("go", (11.0, 4.0), (11.0, 1.6), (8.0, 1.6)), ("wait", 1.5), ("go", (1.2, 1.6)), ("face", 0), ("wait", 2)),
    ],
    slips=[Slip(13.5, 0.5, 0.10, 0.0), Slip(57.0, 0.6, 0.0, 0.08), Slip(86.0, 1.0, 0.20, 0.20)],
    walkers=[
        np.array(
            [
                *((0, 12.5, 4.45), (18, 12.5, 4.45), (24, 6.9, 4.4), (25.5, 6.0, 3.6), (31, 0.5, 3.55)),
                *((70, 0.5, 3.55), (70.01, 6.2, 0.4), (78, 6.2, 0.4), (81, 6.2, 2.9), (200, 6.2, 2.9)),
            ]
        )
    ],
)

_WAYPOINTS = {
    "office": (1.2, 1.6),
    "office door": (3.5, 1.6),
    "store": (8.0, 1.6),
    "store door": (11.0, 1.6),
    "west end": (0.8, 4.0),
    "corridor west": (3.5, 4.0),
    "corridor middle": (6.5, 4.0),
    "corridor east": (11.0, 4.0),
    "bare wall": (6.5, 7.4),
}
_EDGES = [
    ("office", "office door"),
    ("office door", "store"),
    ("store", "store door"),
    ("store door", "corridor east"),
    ("office door", "corridor west"),
    ("west end", "corridor west"),
    ("corridor west", "corridor middle"),
    ("corridor middle", "corridor east"),
    ("corridor middle", "bare wall"),
]
LANES = np.array([[_WAYPOINTS[first], _WAYPOINTS[second]] for first, second in _EDGES])
"""(N, 2, 2) the segments along which the robot may drive."""
_LENGTH = 24.0  # Metres that a drawn route has at least.
_JITTER = 0.1  # Metres by which it may miss a waypoint.
_SECONDS = 70.0  # For which such a route lasts at least.
_CROSSINGS = [  # A walker's routes, which keep beside the lanes or cross them.
    ((12.5, 4.5), (0.5, 4.5)),
    ((12.0, 3.55), (0.5, 3.55)),
    ((6.2, 0.4), (6.2, 2.9)),
    ((2.2, 0.4), (2.6, 2.9)),
    ((10.0, 1.05), (5.6, 1.05)),
]


_STRAIGHT = {"start": (0.8, 4.0, 0), "commands": [("wait", 3), ("go", (6.0, 4.0)), ("wait", 2), ("go", (11.5, 4.0))]}
_VARIANTS: dict[str, dict[str, Any]] = {
    "straight": _STRAIGHT | {"slips": []},
    "shaking": {"vibration": 3.0},
    "hand": {"is_hand_held": True},
    "rolling": {"readout": 0.03},
    "fisheye": {"is_fisheye": True, "has_right_camera": False},
    "rear": {"extra_cameras": ("rear", "slow_rear"), "has_right_camera": False},
    "around": {"extra_cameras": ("rear", "port", "starboard"), "has_right_camera": False},
}
REVISITS = ("again", "reversed")
"""The variants that drive the same route on another day."""
_REVISIT_SEEDS = 10_000  # Is added to the first drive's.


def named(name: str) -> Scenario:
    """By a seed, and any variants after it: `0` is the tour, and `7-shaking-rolling` a drawn drive."""
    seed, *variants = name.split("-")
    scenario = drawn(int(seed)) if int(seed) else TOUR
    for variant in variants:
        if variant in REVISITS:
            scenario = _revisit(scenario, is_reversed=variant == "reversed")
        else:
            scenario = scenario._replace(**_VARIANTS[variant])
    return scenario


def _revisit(scenario: Scenario, is_reversed: bool) -> Scenario:
    """The same flat in the other light, with other errors of the sensors and other walkers."""
    other = drawn(scenario.seed + _REVISIT_SEEDS + is_reversed)
    revisit = scenario._replace(
        seed=other.seed,
        slips=other.slips,
        walkers=other.walkers,
        light="evening" if scenario.light == "day" else "day",
        has_right_camera=False,
    )
    if not is_reversed:
        return revisit
    legs = [points for name, *points in scenario.commands if name == "go"]
    starts = [scenario.start[:2], *(leg[-1] for leg in legs)]
    commands = [("go", *leg[-2::-1], start) for start, leg in zip(starts, legs, strict=False)]
    return revisit._replace(
        start=(*starts[-1], scenario.start[2] + 180), commands=[("wait", 2.5), *commands[::-1], ("wait", 1.5)]
    )


def drawn(seed: int) -> Scenario:
    """The scenario of a seed above 0."""
    random = np.random.default_rng([seed, 0])
    route = _route(random)
    points = [tuple(np.add(_WAYPOINTS[name], random.uniform(-_JITTER, _JITTER, 2))) for name in route]
    commands: list[Command] = [("wait", random.uniform(2.2, 3.5))]
    leg = []
    for index in range(1, len(route)):
        leg.append(points[index])
        is_last = index == len(route) - 1
        turns_back = not is_last and route[index + 1] == route[index - 1]
        if is_last or turns_back or random.random() < 0.5:
            commands += [("go", *leg), ("wait", random.choice([0.0, 0.0, 1.5, 4.0]))]
            commands += [("back", random.uniform(0.4, 1.0))] * (turns_back and random.random() < 0.6)
            leg = []
    gain = 1.0 + random.choice([-1, 1]) * random.uniform(0.01, 0.03)
    difference = random.uniform(-0.0015, 0.0015)
    return Scenario(
        start=(*points[0], random.uniform(-180, 180)),
        commands=[*commands, ("wait", 1.5)],
        slips=[_slip(random) for _ in range(random.integers(1, 5))],
        walkers=[_walker(random) for _ in range(random.integers(0, 4))],
        seed=seed,
        world_seed=seed,
        light=str(random.choice(["day", "day", "evening"])),
        mottle=float(random.choice([0.0, 0.0, 0.015, 0.03])),
        gloss=random.uniform(0.0, 0.3),
        wheel_gains=(gain - difference, gain + difference),
    )


def _route(random: np.random.Generator) -> list[str]:
    """A random walk over the waypoints, which turns back only at a dead end."""
    route = [str(random.choice([name for name in _WAYPOINTS if name != "bare wall"]))]
    while (
        sum(np.linalg.norm(np.subtract(_WAYPOINTS[a], _WAYPOINTS[b])) for a, b in itertools.pairwise(route)) < _LENGTH
    ):
        neighbours = [edge[1 - edge.index(route[-1])] for edge in _EDGES if route[-1] in edge]
        route.append(str(random.choice([name for name in neighbours if name not in route[-2:]] or neighbours)))
    return route


def _slip(random: np.random.Generator) -> Slip:
    wheels = np.array([(1, 0), (0, 1), (1, 1)])[random.integers(3)]
    return Slip(random.uniform(5, _SECONDS), random.uniform(0.3, 1.2), *(random.uniform(0.06, 0.25) * wheels))


def _walker(random: np.random.Generator) -> np.ndarray:
    """Someone who stands, walks one way, stands, and walks back."""
    start, end = random.permutation(_CROSSINGS[random.integers(len(_CROSSINGS))])
    walking = np.linalg.norm(end - start) / random.uniform(0.7, 1.3)
    times = np.cumsum([random.uniform(0, _SECONDS / 2), walking, random.uniform(2, _SECONDS / 2), walking])
    return np.column_stack([times, [start, end, end, start]])
