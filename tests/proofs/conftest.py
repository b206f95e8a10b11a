import pytest

import lpmdp


@pytest.fixture
def prove(tmp_path):
    def certify_and_verify(model):
        written, read = lpmdp.certify(model, tmp_path / "proof.json"), lpmdp.verify(tmp_path / "proof.json")
        assert (read.passed, read.bounds, read.system_bounds) == (True, written.bounds, written.system_bounds)
        return written

    return certify_and_verify
