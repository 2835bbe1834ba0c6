import numpy as np
import pytest

import activejax as aj
from activejax.engine import chunks
from activejax.sampling import streaming
from tests.conftest import KEY

DIAMOND = aj.targets.diamond()


@pytest.mark.parametrize("name", ["big.npy", "big.csv"])
def test_a_large_run_resumes(name, tmp_path, monkeypatch):
    run, firsts = chunks.run_eagerly, []

    def dying_once(job, first, *rest):
        firsts.append(first)
        if len(firsts) == 2:
            raise KeyboardInterrupt
        return run(job, first, *rest)

    wanted = aj.sample(KEY, DIAMOND, aj.AOUP(0.01), 20_001).positions
    monkeypatch.setattr(streaming, "BLOCK_FLOATS", 1)
    monkeypatch.setattr(chunks, "run_eagerly", dying_once)
    with pytest.raises(KeyboardInterrupt):
        aj.sample_to_file(tmp_path / name, KEY, DIAMOND, aj.AOUP(0.01), 20_001)
    with pytest.raises(ValueError, match="other settings"):
        aj.sample_to_file(tmp_path / name, KEY, DIAMOND, aj.AOUP(0.02), 20_001)
    weights = DIAMOND.weights * (1 + 0.002 * np.arange(len(DIAMOND.weights)))
    slightly_other = aj.targets.GaussianMixture(DIAMOND.means, DIAMOND.covariances, weights)
    with pytest.raises(ValueError, match="another target"):
        aj.sample_to_file(tmp_path / name, KEY, slightly_other, aj.AOUP(0.01), 20_001)
    part = tmp_path / f"{name}.part"
    whole = part.read_bytes()
    part.write_bytes(whole[:-8])
    with pytest.raises(ValueError, match="lost some"):
        aj.sample_to_file(tmp_path / name, KEY, DIAMOND, aj.AOUP(0.01), 20_001)
    part.write_bytes(whole)
    assert aj.sample_to_file(tmp_path / name, KEY, DIAMOND, aj.AOUP(0.01), 20_001) == 0
    assert firsts == [0, 8192, 0, 8192, 16_384] and [path.name for path in tmp_path.iterdir()] == [name]
    np.testing.assert_array_equal(np.float32(aj.read_samples(tmp_path / name).values), wanted)
