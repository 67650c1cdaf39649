"""What can be found wrong with a spec's [train] and its recordings before any work starts."""

from cpid._recorded.replay import read_recording
from cpid._spec.spec import Spec


def check_recordings(spec: Spec) -> None:
    for name in spec.digests["train"] | spec.digests["test"]:
        read_recording(spec, name)
