"""C that was written against the first release's headers compiles unchanged, and gives the same inputs."""

import json

import numpy as np
import pytest
from release_firmware import EXPECTED, PROGRAMS


@pytest.mark.parametrize("name", PROGRAMS)
def test_the_releases_program_does_what_it_did(name, tmp_path):
    expected = np.array(json.loads(EXPECTED.read_text())[name], float)
    assert expected.any()
    np.testing.assert_allclose(PROGRAMS[name](tmp_path), expected, rtol=0, atol=1e-8)
