"""Images in a folder or in left/, with right/ or depth/ in the same order, and perhaps times.txt."""

from pathlib import Path

from voldor_ros.config import Mode
from voldor_ros.messages.decoding.stereo_image import is_stereo_image
from voldor_ros.messages.synchroniser import Stamped
from voldor_ros.recordings import files
from voldor_ros.recordings.interface import MissingSensor, Options, Recording

_IMAGE_FOLDERS = ("", "left", "rgb", "color", "images")


def read(folder: Path, options: Options) -> Recording | None:
    """The recording, or None if the folder has no images."""
    images = _images_in(folder)
    if not images:
        return None
    size = files.image_size(images, folder)
    rights = files.list_files(folder / "right")
    rig = files.find_rig(options, size, [folder / "camera.yaml", folder / "left.yaml"], may_be_stereo=not rights)
    times = folder / "times.txt"
    stamps = files.frame_stamps(times, len(images), options)
    depths = files.list_files(folder / "depth")
    has_right_views = rights or is_stereo_image(size, rig)
    missing = {
        Mode.STEREO: files.missing_for_stereo(rig) if has_right_views else MissingSensor("it has no images in right/"),
        Mode.RGBD: None if depths else MissingSensor("it has no images in depth/"),
    }
    mode = options.choose_mode(folder, missing)
    partners = rights if mode is Mode.STEREO else depths
    read_partner = files.read_right if mode is Mode.STEREO else files.read_depth
    names = images if len(partners) == len(images) else partners  # Where some are missing, only names can pair them.
    by_name = {name.stem: Stamped(0, file) for name, file in zip(names, partners, strict=True)}
    pairs = ((image, by_name.get(image.item.stem)) for image in files.numbered(images, stamps, times))
    return Recording("image folder", mode, len(images), files.captures(rig, mode, pairs, read_partner))


def _images_in(folder: Path) -> list[Path]:
    for name in _IMAGE_FOLDERS:
        if images := files.list_files(folder / name):
            return images
    return []
