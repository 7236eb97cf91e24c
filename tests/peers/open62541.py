"""The client that scripts/open62541 has built; that script runs this."""

import os

from tour import Tour


def test_open62541_takes_the_tour(rig):
    # Its client never asks for a lost message again, so it gets only what the server had not sent yet.
    Tour(rig, [os.environ["OPEN62541_CLIENT"]]).take(can_republish=False)
