"""Nothing that a header says of the patient or the site reaches an output or a message."""

import gzip
import traceback

import pytest

import recon
from ammust import InputError
from tests import mrd
from tests.recon.damage import FILES, KSPACE, NAME, PEOPLE
from tests.twix import MARKERS

pytestmark = pytest.mark.usefixtures("no_pictures")


def markers_in(content):
    return [each for each in MARKERS if each.lower().encode() in content.lower()]


@pytest.mark.parametrize(
    "name", ["vd.dat", "ismrmrd.h5", pytest.param("fastmri.h5", marks=pytest.mark.slow)]
)
def test_no_output_holds_a_patient_detail(tmp_path, cli, capfd, caplog, name):
    FILES[name][0](path := tmp_path / name)
    assert markers_in(path.read_bytes()) == list(MARKERS)
    caplog.set_level(0)
    told = cli("info", path).output + cli("info", path, "--json").output
    told += cli("audit", path, "-o", tmp_path / "out").output
    assert not markers_in("".join([told, *capfd.readouterr(), caplog.text]).encode())
    written = list((tmp_path / "out").iterdir())
    assert {each.suffix for each in written} >= {".gz", ".json", ".html", ".nc"}
    for each in written:
        content = each.read_bytes()
        assert not markers_in(gzip.decompress(content) if each.suffix == ".gz" else content), each


@pytest.mark.parametrize(
    "header",
    [
        mrd.encoding((12, 16), trajectory=NAME, z=2),
        mrd.encoding((12, 16), z=NAME),
        mrd.encoding((12, 16)) + f"<sequenceParameters><TE>{NAME}</TE></sequenceParameters>",
        mrd.encoding((12, 16)) + f"&{MARKERS[1]};",
    ],
    ids=["trajectory", "matrix", "echo time", "entity"],
)
def test_a_misplaced_name_is_not_quoted_by_the_error_or_its_traceback(tmp_path, header):
    with pytest.raises(InputError) as caught:
        recon.read(mrd.write(tmp_path / "run.h5", PEOPLE + header, mrd.lines(KSPACE)))
    assert not markers_in("".join(traceback.format_exception(caught.value)).encode())


def test_a_librarys_exception_is_not_quoted(tmp_path):
    (tmp_path / "run.npy").write_bytes(b"\x93NUMPY\x01\x00\x10\x00" + repr(NAME[:14]).encode())
    with pytest.raises(InputError, match="damaged") as caught:
        recon.read(tmp_path / "run.npy")
    assert NAME[:12] not in "".join(traceback.format_exception(caught.value))
