"""An office, a store and a kitchen on a corridor, 13 m by 8 m, as a model for MuJoCo."""

from collections.abc import Iterable
from pathlib import Path

import cv2
import mujoco
import numpy as np

from benchmarks.robot.scenario import LANES, Scenario

_PHOTO_FOLDERS = (
    *("hololens/rgb", "kitchen/rgb", "tum_fr1_xyz/rgb", "tum_fr1_rpy/rgb", "tsukuba", "kitti_09/image_0"),
    *("euroc_mh01_imu/mav0/cam0/data", "room_imu/mav0/cam0/data", "kitti_raw_0013"),
)
_LIGHTS = {  # The ambient light, and each lamp's direction and colour.
    "day": (0.42, [((0.5, 0.7, -0.6), (0.42, 0.42, 0.44)), ((-0.6, -0.3, -0.5), (0.22, 0.22, 0.22))]),
    "evening": (0.16, [((-0.7, -0.6, -0.3), (0.40, 0.28, 0.15)), ((0.3, 0.5, -0.9), (0.16, 0.13, 0.09))]),
}
_WALLS = [  # The axis that it runs along, where it stands, its ends, its colour, and the middles of its doors.
    ("x", 0, 0, 13, (0.9, 0.88, 0.82), ()),
    ("x", 3.2, 0, 13, (0.88, 0.9, 0.9), (3.5, 11.0)),
    ("x", 4.8, 0, 13, (0.9, 0.9, 0.86), (6.5,)),
    ("x", 8, 4, 9, (0.9, 0.9, 0.88), ()),  # The bare wall that the robot drives up to.
    ("y", 0, 0, 4.8, (0.8, 0.86, 0.9), ()),
    ("y", 5, 0, 3.2, (0.9, 0.85, 0.8), (1.6,)),
    ("y", 13, 0, 4.8, (0.85, 0.85, 0.85), ()),
    ("y", 4, 4.8, 8, (0.85, 0.9, 0.8), ()),
    ("y", 9, 4.8, 8, (0.9, 0.85, 0.75), ()),
]
_PICTURES = [  # x, y, z, the direction that it faces in degrees, its width and its height.
    *((0.06, 1.5, 0.9, 0, 1.3, 1.0), (1.6, 3.14, 1.0, -90, 1.0, 0.8), (4.94, 2.6, 0.9, 180, 0.7, 0.9)),
    *((3.2, 0.06, 1.2, 90, 1.1, 0.8), (3.9, 4.74, 0.8, -90, 0.8, 1.0), (5.3, 3.26, 1.0, 90, 0.9, 0.7)),
    *((8.4, 4.74, 1.0, -90, 1.0, 0.8), (7.0, 3.26, 0.8, 90, 0.7, 0.9), (12.94, 4.0, 1.0, 180, 1.0, 1.2)),
    *((0.06, 4.0, 1.0, 0, 1.0, 1.2), (11.4, 4.74, 0.9, -90, 0.7, 0.7), (8.94, 6.2, 1.2, 180, 1.2, 0.8)),
    *((5.06, 0.6, 0.9, 0, 0.7, 0.9), (5.3, 4.86, 0.9, 90, 0.9, 0.9), (12.94, 1.6, 1.3, 180, 1.2, 0.9)),
]
_CARTONS = [  # The tour's: x, y and the length of a side.
    *((0.15, 0.15, 0.7), (4.4, 0.15, 0.5), (4.3, 2.6, 0.45), (2.3, 2.7, 0.4), (2.3, 4.4, 0.32), (9.9, 4.42, 0.3)),
    *((12.3, 3.3, 0.45), (4.1, 5.2, 0.85), (4.1, 6.1, 0.85), (4.6, 7.1, 0.8), (7.4, 4.95, 0.4), (12.2, 2.2, 0.6)),
    *((12.1, 0.9, 0.5), (5.2, 2.5, 0.5)),
]
_ROOMS = [((0.1, 0.1), (4.9, 3.1)), ((5.1, 0.1), (12.9, 3.1)), ((0.1, 3.3), (12.9, 4.7)), ((4.1, 4.9), (8.9, 7.9))]
_PIECES = (9, 16, 4, 7)  # Of drawn furniture in each room, at most.
_HEADROOM = 1.0  # Metres. What begins higher up is not on the floor plan.
_CLEARANCE = 0.38  # Metres between a lane and drawn furniture.


def room_of(positions: np.ndarray) -> np.ndarray:
    """The index of the room that each position (N, 2) lies in; -1 in a doorway."""
    is_inside = [((positions > low) & (positions < high)).all(axis=1) for low, high in _ROOMS]
    return np.select(is_inside, range(len(_ROOMS)), -1)


def _words(values: Iterable[float]) -> str:
    return " ".join(f"{value:.5g}" for value in values)


def _plain(*rgb: float) -> str:
    return f'rgba="{_words(rgb)} 1"'


class Flat:
    """Its textures are crops of the photographs in the folder of clips."""

    def __init__(self, clips: Path, scenario: Scenario) -> None:
        self._scenario = scenario
        self._random = np.random.default_rng(scenario.world_seed)
        self._assets: dict[str, bytes] = {}
        self._materials: list[str] = []
        self._geoms: list[str] = []
        self.footprints: list[tuple[float, ...]] = []
        """Of the fixed things in a robot's way: the least x and y, the greatest x and y, and the height."""
        self._photos: list[Path] = []
        for folder in _PHOTO_FOLDERS:
            files = sorted(file for file in (clips / folder).rglob("*") if file.suffix in (".jpg", ".png"))
            self._photos += [files[index] for index in np.linspace(0, len(files) - 1, 9).astype(int)] if files else []
        if not self._photos:
            raise SystemExit(f"{clips} holds none of the clips whose photographs serve as textures")
        self._random.shuffle(self._photos)
        self._add_floors_and_ceiling()
        self._add_walls()
        if scenario.world_seed:
            self._draw_furniture()
        else:
            self._add_furniture_of_the_tour()

    def model(self) -> mujoco.MjModel:
        """With the bodies `eye`, and `torso{n}`, `left{n}` and `right{n}` for each walker."""
        ambient, lamps = _LIGHTS[self._scenario.light]
        lights = "".join(
            f'<light directional="true" castshadow="false" dir="{_words(direction)}" diffuse="{_words(colour)}" '
            'specular="0 0 0"/>'
            for direction, colour in lamps
        )
        walkers = "".join(self._walker(number) for number in range(len(self._scenario.walkers)))
        text = f"""
            <mujoco><statistic extent="10"/>
              <visual><map znear="0.005" zfar="3"/>
                <quality offsamples="4" numslices="10" numstacks="6" numquads="1"/>
                <headlight ambient="{_words([ambient] * 3)}" diffuse="0 0 0" specular="0 0 0"/></visual>
              <default><geom contype="0" conaffinity="0"/></default>
              <asset>{"".join(self._materials)}</asset>
              <worldbody>{lights}{"".join(self._geoms)}{walkers}
                <body name="eye" mocap="true"><camera name="eye" xyaxes="1 0 0 0 -1 0"/></body>
              </worldbody></mujoco>"""
        return mujoco.MjModel.from_xml_string(text, self._assets)

    def clearance(self, positions: np.ndarray) -> np.ndarray:
        """Metres from each position (N, 2) to the nearest fixed thing; negative within one."""
        clearance = np.full(len(positions), np.inf)
        for box in np.array(self.footprints):
            beyond = np.maximum(box[:2] - positions, positions - box[2:4])
            outside = np.linalg.norm(np.maximum(beyond, 0), axis=1) + np.minimum(beyond.max(axis=1), 0)
            clearance = np.minimum(clearance, outside)
        return clearance

    def _walker(self, number: int) -> str:
        leg = f'<geom type="capsule" fromto="0 0 0 0 0 -0.8" size="0.085" {self._photo("cube")}/>'
        return f"""
            <body name="left{number}" mocap="true">{leg}</body><body name="right{number}" mocap="true">{leg}</body>
            <body name="torso{number}" mocap="true">
              <geom type="box" pos="0 0 0.3" size="0.12 0.22 0.33" {self._photo("cube")}/>
              <geom type="sphere" pos="0 0 0.76" size="0.11" {_plain(0.8, 0.6, 0.5)}/></body>"""

    def _texture(self, image: np.ndarray, kind: str = "2d") -> str:
        name = f"m{len(self._assets)}"
        self._assets[f"{name}.png"] = cv2.imencode(".png", image)[1].tobytes()
        self._materials.append(
            f'<texture name="{name}" type="{kind}" file="{name}.png"/>'
            f'<material name="{name}" texture="{name}" specular="0"/>'
        )
        return f'material="{name}"'

    def _photo(self, kind: str = "2d") -> str:
        """Another crop of another photograph each time, so that no two places look the same."""
        image = cv2.imread(str(self._photos[len(self._assets) % len(self._photos)]))
        side = int(min(image.shape[:2]) * self._random.uniform(0.7, 1))
        y, x = (self._random.integers(0, size - side + 1) for size in image.shape[:2])
        crop = image[y : y + side, x : x + side]
        return self._texture(cv2.resize(crop, (256, 256), interpolation=cv2.INTER_AREA), kind)

    def _box(self, low: tuple[float, ...], high: tuple[float, ...], look: str) -> None:
        middle, half = np.add(low, high) / 2, np.subtract(high, low) / 2
        self._geoms.append(f'<geom type="box" pos="{_words(middle)}" size="{_words(half)}" {look}/>')
        if high[2] > 0 and low[2] < _HEADROOM:
            self.footprints.append((*low[:2], *high))

    def _table(self, x: float, y: float, width: float, depth: float, height: float) -> None:
        self._box((x, y, height - 0.04), (x + width, y + depth, height), _plain(0.7, 0.52, 0.32))
        for u in (x, x + width - 0.04):
            for v in (y, y + depth - 0.04):
                self._box((u, v, 0), (u + 0.04, v + 0.04, height - 0.04), _plain(0.15, 0.15, 0.17))

    def _carton(self, x: float, y: float, side: float, z: float = 0.0) -> None:
        self._box((x, y, z), (x + side, y + side, z + side), self._photo("cube"))

    def _add_floors_and_ceiling(self) -> None:
        random = self._random

        def grain(across: float, along: float) -> np.ndarray:
            noise = cv2.GaussianBlur(random.normal(size=(1024, 1024)), (0, 0), sigmaX=along, sigmaY=across)
            return noise / noise.std()

        planks = np.kron(random.normal(size=(32, 4)), np.ones((32, 256)))
        planks = np.vstack([np.roll(row, random.integers(256), axis=1) for row in np.split(planks, 32)])
        wood = 1 + 0.07 * planks + 0.06 * grain(1, 8)
        wood[::32] *= 0.7
        concrete = 1 + 0.025 * grain(1, 1) + 0.03 * grain(9, 9)
        for west, east, shade, colour in ((0, 5, wood, (85, 130, 175)), (5, 13, concrete, (150, 152, 150))):
            image = (shade[..., None] * colour).clip(0, 255).astype(np.uint8)
            self._box((west, 0, -0.02), (east, 3.2, 0), self._texture(image))
        gloss = self._scenario.gloss
        self._materials.append(f'<material name="gloss" {_plain(0.55, 0.58, 0.55)} reflectance="{gloss}"/>')
        self._box((0, 3.2, -0.02), (13, 8, 0), 'material="gloss"')  # The corridor and the kitchen.
        self._box((0, 0, 2.5), (13, 8, 2.52), _plain(1, 1, 1))
        self._materials.append('<material name="lamp" emission="1"/>')
        for x in (2, 5.8, 9, 12):
            for y in (1.6, 4.0, 6.4):
                self._box((x - 0.3, y - 0.3, 2.47), (x + 0.3, y + 0.3, 2.5), 'material="lamp"')

    def _add_walls(self) -> None:
        is_drawn = self._scenario.world_seed > 0
        for axis, at, start, end, colour, doors in _WALLS:
            paint = _plain(*(self._random.uniform(0.72, 0.92, 3) if is_drawn else colour))
            edges = [start, *(edge for door in doors for edge in (door - 0.5, door + 0.5)), end]
            slabs = []  # The ends, half the thickness, the bottom, the top and the look.
            for ends in zip(edges[::2], edges[1::2], strict=True):
                slabs += [(*ends, 0.05, 0, 2.5, paint), (*ends, 0.062, 0, 0.08, _plain(0.35, 0.3, 0.27))]
            for door in doors:
                slabs.append((door - 0.5, door + 0.5, 0.05, 2.0, 2.5, paint))
                posts = (door - 0.5, door + 0.5)
                slabs += [(post - 0.04, post + 0.04, 0.075, 0, 2.04, _plain(0.5, 0.33, 0.2)) for post in posts]
            order = 1 if axis == "x" else -1
            for first, last, half, bottom, top, look in slabs:
                self._box((*(first, at - half)[::order], bottom), (*(last, at + half)[::order], top), look)
        for x, y, z, facing, width, height in _PICTURES:
            if not is_drawn or self._random.random() < 0.75:
                angle = np.radians(facing)
                self._geoms.append(
                    f'<geom type="box" pos="{x} {y} {z}" size="{width / 2} {height / 2} 0.008" '
                    f'xyaxes="{-np.sin(angle)} {np.cos(angle)} 0 0 0 1" {self._photo()}/>'
                )

    def _add_furniture_of_the_tour(self) -> None:
        self._table(2.2, 0.15, 1.4, 0.7, 0.74)
        self._table(3.8, 0.4, 0.42, 0.42, 0.45)
        self._table(7.5, 5.8, 0.9, 1.3, 0.74)
        self._table(7.2, 7.3, 0.42, 0.42, 0.45)
        self._box((0.3, 2.4, 0), (2.0, 3.1, 0.45), _plain(0.2, 0.3, 0.5))  # A sofa.
        self._box((8.6, 3.27, 0), (9.5, 3.5, 0.8), _plain(0.6, 0.6, 0.62))  # A locker.
        for carton in _CARTONS:
            self._carton(*carton)
        for y, racks in ((0.1, (6.8, 8.4, 10.0, 11.3)), (2.6, (6.8, 8.6))):
            for x in racks:
                self._table(x, y, 1.25, 0.5, 0.62)
                self._carton(x + 0.08, y + 0.03, self._random.uniform(0.3, 0.45))
                self._carton(x + 0.68, y + 0.03, self._random.uniform(0.3, 0.45))
                self._carton(x + self._random.uniform(0.1, 0.7), y + 0.02, 0.46, z=0.62)

    def _draw_furniture(self) -> None:
        """Cartons, tables and plain cupboards, wherever they leave the lanes free."""
        random = self._random
        lanes = np.linspace(LANES[:, 0], LANES[:, 1], 100).reshape(-1, 2)
        for (low, high), most in zip(_ROOMS, _PIECES, strict=True):
            wanted = random.integers(most // 2, most + 1)
            for _ in range(1000):
                side = random.uniform(0.3, 0.85)
                corner = random.uniform(low, np.subtract(high, side))
                if np.linalg.norm(lanes - lanes.clip(corner, corner + side), axis=1).min() < _CLEARANCE:
                    continue
                kind = random.random()
                if kind < 0.7:
                    self._carton(*corner, side)
                elif kind < 0.85:
                    self._table(*corner, side, side, random.uniform(0.45, 0.75))
                else:
                    self._box((*corner, 0), (*(corner + side), random.uniform(0.4, 1.2)), _plain(*random.random(3)))
                wanted -= 1
                if not wanted:
                    break
