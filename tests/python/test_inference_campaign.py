"""A seeded sample of the inference campaign, with the answers that R gave."""

import gzip
import json

import pytest
import rdata
from inference_questions import differences

RECORDS = json.loads(gzip.decompress((rdata.FOLDER / "inference_campaign.json.gz").read_bytes()))


@pytest.mark.parametrize(
    "record", RECORDS, ids=lambda record: f"{record['case']['seed']} {record['case']['formula']}"
)
def test_merkit_gives_rs_answers(record):
    assert record["answers"] and not differences(record["case"], record["answers"])
