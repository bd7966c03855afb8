import contextlib

from hypothesis import given
from hypothesis import strategies as st

from voldor_ros import Config, VoldorError
from voldor_ros.config import RULES

VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text() | st.binary(),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.text() | st.integers(), inner, max_size=2),
)


@given(st.sampled_from([*RULES, "flow", "window"]) | st.text(), VALUES)
def test_any_value_is_taken_or_clearly_refused(name, value):
    config = Config()
    with contextlib.suppress(VoldorError):
        config.update({name: value})
    assert all(type(each) is type(RULES[key].default) for key, each in config.as_dict().items())


def test_the_maps_transform_follows_the_odometrys_until_it_is_set():
    config = Config(publish_tf=False).update({"loop_closure.enabled": True})
    assert (config.as_dict()["publish_map_tf"], config.publishes_map_tf) == (False, False)
    assert "publish_map_tf" not in config.changed()
    config.publish_map_tf = True
    assert Config().update(config.changed()).publishes_map_tf
    assert not Config().publishes_map_tf  # Nothing corrects the drift, so AMCL may.
