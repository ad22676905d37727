from typing import get_args

from botsvc.domain.events import Event
from botsvc.domain.jobs import ConfirmationPayload, JobPayload
from botsvc.storage.db.columns import STORED_NAMES


def test_every_job_confirmation_and_event_has_a_stored_name_of_its_own():
    assert STORED_NAMES.keys() == {
        kind for union in (JobPayload, ConfirmationPayload, Event) for kind in get_args(union)
    }
    assert len(set(STORED_NAMES.values())) == len(STORED_NAMES)
