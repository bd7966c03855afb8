"""From a map file to the atlas, and back: what of a run is worth keeping."""

from pathlib import Path

import numpy as np

from voldor_ros.errors import InputError
from voldor_ros.geometry.lie import orthonormal
from voldor_ros.geometry.similarity import rigid_part, scale_of
from voldor_ros.mapping.atlas import Atlas, parts_of
from voldor_ros.mapping.grid.submap import Submaps
from voldor_ros.mapping.places.features import Features
from voldor_ros.mapping.places.geometric_verification import MIN_POINTS
from voldor_ros.mapping.places.place import SAME_VIEW, Place, first_recent_row
from voldor_ros.mapping.places.query import Continuity, MapInfo, SaveResult
from voldor_ros.mapping.places.vocabulary import Vocabulary
from voldor_ros.mapping.storage.map_file import PLACE, POINT, StoredMap, read_map
from voldor_ros.mapping.storage.replacement import MapFiles

_NO_REPRESENTATIVE = -1


def opened(path: Path | None) -> tuple[Atlas, Vocabulary, MapInfo | None, Submaps | None]:
    """What a run starts from: a saved map, or nothing."""
    if path is None:
        return Atlas([], np.zeros((0, 2), int)), Vocabulary(), None, None
    try:
        return _unpacked(read_map(path))
    except MemoryError:
        raise InputError(f"map.load: {path} is too large for the memory that is left") from None


def _unpacked(stored: StoredMap) -> tuple[Atlas, Vocabulary, MapInfo, Submaps | None]:
    counts = stored.places["points"].astype(int)
    pieces = np.split(stored.points, np.cumsum(counts)[:-1])
    places = []
    for row, (entry, points) in enumerate(zip(stored.places, pieces, strict=True)):
        features = Features(points["descriptor"], points["ray"], points["depth"], float(entry["turn_rate"]))
        places.append(Place(features, entry["pose"].copy(), float(entry["scene_depth"]), row))
    vocabulary = Vocabulary.restored(stored.tree, stored.words, counts)
    return Atlas(places, stored.links.astype(int)), vocabulary, _info(stored), stored.grid


def save(
    path: Path,
    files: MapFiles,
    atlas: Atlas,
    vocabulary: Vocabulary,
    is_metric: bool,
    upright_from_map: np.ndarray,
    grid: Submaps | None,
) -> SaveResult:
    """The loaded places as they were, and those of the run that show new ground."""
    is_located = atlas.are_in_loaded_map() if atlas.loaded else np.ones(len(atlas.places), bool)
    representatives = _representatives(atlas, is_located)
    kept = [place for place in atlas.places if representatives[place.row] == place.row]
    if not kept:
        raise InputError(f"no map is written to {path}: nothing has been seen with depth yet")
    rows = [place.row for place in kept]
    links = representatives[np.vstack([atlas.links(), _steps_of_each_camera(atlas)])]
    links = links[(links != _NO_REPRESENTATIVE).all(axis=1) & (links[:, 0] != links[:, 1])]
    places, points = _tables(kept)
    stored = StoredMap(
        is_metric=is_metric,
        upright_from_map=upright_from_map,
        places=places,
        links=np.unique(np.sort(np.searchsorted(rows, links), axis=1), axis=0),
        points=points,
        words=vocabulary.words(rows),
        tree=vocabulary.tree(),
        grid=grid,
    )
    left_out = sum(_has_points(place) and not is_located[place.row] for place in atlas.own)
    return SaveResult(_info(stored), left_out, *files.write(path, stored))


def _steps_of_each_camera(atlas: Atlas) -> np.ndarray:
    """(L, 2) rows of places. The step from one camera's place to another's would count as a long turn."""
    steps = []
    last_rows: dict[int, int] = {}
    for place in atlas.own:
        if place.continuity is Continuity.UNKNOWN:
            last_rows = {}
        if place.camera in last_rows:
            steps.append((last_rows[place.camera], place.row))
        last_rows[place.camera] = place.row
    return np.array(steps, int).reshape(-1, 2)


def _has_points(place: Place) -> bool:
    """Whether a view can be matched with it."""
    return place.features is not None and int(np.isfinite(place.features.depth).sum()) >= MIN_POINTS


def _representatives(atlas: Atlas, is_located: np.ndarray) -> np.ndarray:
    """For each place, the row that stands for it in the file: its own, an earlier visit's, or its neighbour's."""
    poses = atlas.view_poses()
    parts = atlas.parts()
    rows = np.arange(len(poses))
    representatives = np.where(rows < atlas.loaded, rows, _NO_REPRESENTATIVE)
    for place in atlas.own:
        if not is_located[place.row]:
            continue
        if _has_points(place):
            is_earlier = rows < first_recent_row(atlas.places, place)
            earlier = np.flatnonzero((representatives == rows) & (parts == parts[place.row]) & is_earlier)
            distances = place.view_distance_to(poses[earlier])
            representatives[place.row] = earlier[np.argmin(distances)] if (distances < SAME_VIEW).any() else place.row
        elif place.constraints:
            representatives[place.row] = representatives[place.constraints[0].old.row]
        if representatives[place.row] == _NO_REPRESENTATIVE and place.continuity is not Continuity.UNKNOWN:
            representatives[place.row] = representatives[place.row - 1]
    return representatives


def _tables(kept: list[Place]) -> tuple[np.ndarray, np.ndarray]:
    """The places and their points, all in map units."""
    features = [place.features for place in kept if place.features is not None]
    places = np.zeros(len(kept), PLACE)
    places["points"] = [len(each.rays) for each in features]
    points = np.zeros(places["points"].sum(), POINT)
    pieces = np.split(points, np.cumsum(places["points"])[:-1])
    for row, (place, each, piece) in enumerate(zip(kept, features, pieces, strict=True)):
        scale = 1.0 if place.is_loaded else scale_of(place.in_map)
        places["pose"][row] = place.in_map if place.is_loaded else orthonormal(rigid_part(place.view_in_map))
        places["scene_depth"][row] = scale * place.scene_depth
        places["turn_rate"][row] = each.turn_rate
        piece["descriptor"] = each.descriptors
        piece["ray"] = each.rays
        piece["depth"] = scale * each.depth
    return places, points


def _info(stored: StoredMap) -> MapInfo:
    parts = int(parts_of(stored.links, len(stored.places)).max()) + 1
    scene_depth = float(np.median(stored.places["scene_depth"]))
    return MapInfo(
        len(stored.places), stored.is_metric, stored.upright_from_map, parts, stored.grid is not None, scene_depth
    )
