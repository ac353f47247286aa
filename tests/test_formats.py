"""Results and scenarios from every format version still open. Never regenerate these files."""

import json
import shutil
from pathlib import Path

import pytest
import xarray as xr

import jaxse
from jaxse.io.scenario.setup import load_scenario
from jaxse.results.base import FORMAT_VERSION

FORMATS = Path(__file__).parent / "formats"
FOLDERS = sorted(FORMATS.glob("*/*/"))


def test_the_present_version_has_a_sample_of_each_kind():
    kinds = {folder.name for folder in FOLDERS if folder.parent.name == str(FORMAT_VERSION)}
    assert kinds == {"run", "tune", "sweep", "estimate"}


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda path: f"{path.parent.name}-{path.name}")
def test_a_stored_result_opens_whole(folder):
    result, stored = jaxse.load(folder), json.loads((folder / "summary.json").read_text("utf-8"))
    assert result.summary.items() >= stored.items()
    for name, values in xr.load_dataset(folder / "results.nc", engine="h5netcdf").items():
        xr.testing.assert_equal(result.dataset[name], values)
    assert "ekf" in result.headline
    assert len(result.to_pandas()) > 0
    for scenario in folder.glob("*.toml"):
        assert load_scenario(scenario).bare_filters["ekf"].start == "truth"


def test_a_newer_or_damaged_result_is_refused(tmp_path):
    dataset = xr.load_dataset(FORMATS / "1/run/results.nc", engine="h5netcdf")
    dataset.assign_attrs(format_version=FORMAT_VERSION + 1).to_netcdf(
        tmp_path / "results.nc", engine="h5netcdf"
    )
    with pytest.raises(jaxse.InputError, match="newer jaxse"):
        jaxse.load(tmp_path)
    shutil.copy(FORMATS / "1/run/summary.json", tmp_path / "results.nc")
    with pytest.raises(jaxse.InputError, match="damaged"):
        jaxse.load(tmp_path)
